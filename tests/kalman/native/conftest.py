"""With JSSM_REPLAY set to a command that runs replay.cc, each native call goes to that program."""

import os
import shlex
import subprocess

import jax
import numpy as np
import pytest


def replayed(target, shapes):
    def call(*arguments, name, **sizes):
        def run(*arrays):
            results = [np.empty(shape.shape, shape.dtype) for shape in shapes]
            message = [np.array([*sizes.values(), len(arrays), len(results), results[0].ndim])]
            message += [part for x in arrays for part in (np.array(x.shape), np.asarray(x))]
            message += [np.array(x.shape) for x in results]
            command = [*shlex.split(os.environ["JSSM_REPLAY"]), name, str(results[0].itemsize)]
            request = b"".join(part.tobytes() for part in message)
            reply = subprocess.run(command, input=request, stdout=subprocess.PIPE, check=True)
            flat = np.frombuffer(reply.stdout, results[0].dtype)
            parts = np.split(flat, np.cumsum([x.size for x in results[:-1]], dtype=int))
            return [part.reshape(x.shape) for part, x in zip(parts, results, strict=True)]

        return jax.pure_callback(run, shapes, *arguments)

    return call


@pytest.fixture(autouse=True)
def _replay(monkeypatch):
    if "JSSM_REPLAY" in os.environ:
        monkeypatch.setattr(jax.ffi, "ffi_call", replayed)
