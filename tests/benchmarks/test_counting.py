"""The counter of launches, on programs whose counts are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from benchmarks.launches.counting import Module

# Each of these computations has the number of launches that its name ends in.
PARTS = """HloModule example, is_scheduled=true

%fused (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  %y = f32[4]{0} add(%x, %x)
  ROOT %z = f32[4]{0} multiply(%y, %y)
}

%test.1 (x: f32[4]) -> pred[] {
  %x = f32[4]{0} parameter(0)
  ROOT %y = pred[] fusion(%x), kind=kLoop, calls=%fused
}

%body.2 (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  %y = f32[4]{0} fusion(%x), kind=kLoop, calls=%fused, metadata={op_name="jit(f)/while/ add(a)"}
  ROOT %z = f32[4]{0} copy(%y)
}

%nested.21 (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  %y = f32[4]{0} copy(%x)
  ROOT %z = f32[4]{0} while(%y), condition=%test.1, body=%body.2, TURNS(10)
}

%search.2 (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  ROOT %y = f32[4]{0} while(%x), condition=%test.1, body=%body.2
}
"""


def module(*instructions):
    lines = [f"  %i{place} = {each}" for place, each in enumerate(instructions)]
    text = "\n".join([PARTS, "ENTRY %main (x: f32[4]) -> f32[4] {", *lines, "}"])
    text = text.replace("TURNS(10)", 'backend_config={"known_trip_count":{"n":"10"}}')
    return Module(text)


@pytest.mark.parametrize(
    ("instruction", "launches", "step_launches", "waits"),
    [
        ("f32[4]{0} bitcast(%x)", 0, 0, 0),
        ("(f32[4]{0}, /*index=1*/s32[]) tuple(%x, %y)", 0, 0, 0),
        ("f32[4]{0} fusion(%x), kind=kLoop, calls=%fused", 1, 0, 0),
        ("f32[4]{0} copy(%x)", 1, 0, 0),
        ("f32[4]{0} broadcast(%zero), dimensions={}", 1, 0, 0),
        ("((f32[4]{0}), f32[4]{0}) fusion-start(%x), calls=%fused", 1, 0, 0),
        ("f32[4]{0} fusion-done(%x)", 0, 0, 0),
        ('(f32[4]{0}, s8[9]{0}) custom-call(%x), custom_call_target="__cublas$gemm"', 1, 0, 0),
        ("f32[4]{0} call(%x), to_apply=%body.2", 2, 0, 0),
        ("f32[4]{0} while(%x), condition=%test.1, body=%body.2, TURNS(10)", 20, 0, 0),
        ("f32[4]{0} while(%x), condition=%test.1, body=%nested.21, TURNS(10)", 210, 0, 0),
        ("f32[4]{0} while(%x), condition=%test.1, body=%nested.21", 21, 21, 1),
        ("f32[4]{0} while(%x), condition=%test.1, body=%search.2", 2, 2, 2),
        ("f32[4]{0} while(%x), condition=%test.1, body=%search.2, TURNS(10)", 20, 20, 10),
        ("f32[4]{0} conditional(%i, %x, %x), branch_computations={%body.2, %nested.21}", 23, 0, 1),
        ("f32[] conditional(%p), true_computation=%body.2, false_computation=%test.1", 3, 0, 1),
    ],
)
def test_each_rule(instruction, launches, step_launches, waits):
    program = module("f32[4]{0} parameter(0)", instruction).count()
    assert (program.launches, program.step_launches) == (launches, step_launches)
    assert program.waits == waits


def test_the_outline_shows_each_loop():
    program = module("f32[4]{0} while(%x), condition=%test.1, body=%nested.21").count()
    assert program.outline() == [
        "program: 21 launches. Its own, each time: none",
        "  loop of unknown length: 21 launches. Its own, each time: 1 copy",
        "    loop of 10: 20 launches. Its own, each time: 1 fusion, 1 copy",
    ]


def test_text_that_is_not_understood_does_not_count_as_no_launches():
    with pytest.raises(ValueError, match="no ENTRY"):
        Module("ENTRY main {\n  x = f32[] parameter(0)\n}")


def compiled(function):
    return Module(jax.jit(function).lower(np.ones(5)).compile().as_text())


def test_the_loops_that_this_version_of_xla_writes():
    def scanned(steps):
        return compiled(lambda x: jax.lax.fori_loop(0, steps, lambda _, x: jnp.sin(x), x)).count()

    short, middle, long = (scanned(steps) for steps in (1000, 2000, 3000))
    assert long.launches - middle.launches == middle.launches - short.launches >= 1000
    assert long.waits == long.step_launches == 0

    search = compiled(lambda x: jax.lax.while_loop(lambda x: x.sum() > 0.1, jnp.sin, x)).count()
    assert search.waits == 1 and search.step_launches >= 1


def test_a_callback_is_found_inside_a_loop():
    def step(_, x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    (name,) = compiled(lambda x: jax.lax.fori_loop(0, 9, step, x)).host_calls()
    assert "callback" in name


@pytest.mark.parametrize(("backend", "calls"), [("native", ["jssm_kernel"]), ("scan", [])])
def test_the_native_kernel_is_found(backend, calls):
    system = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
    with jssm.backend(backend):
        assert compiled(lambda y: jssm.loglik(system, y)).host_calls() == calls


def test_a_library_of_the_device_is_no_host_call():
    call = 'f32[4]{{0}} custom-call(%x), custom_call_target="{}"'.format
    found = module(call("__cublas$gemm"), call("cuhybrid_eig_real"), "token[] outfeed(%x, %t)")
    assert found.host_calls() == ["cuhybrid_eig_real", "outfeed"]
