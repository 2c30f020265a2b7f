"""What NVIDIA's driver says of the first card. As a script, it prints the extra that suits it.

The Makefile runs this before anything is installed, so it imports only the standard library.
"""

import subprocess
from typing import NamedTuple

# The least that CUDA 13 needs, by JAX's install guide.
CUDA13_DRIVER, CUDA13_CAPABILITY = 580, 7.5


class Card(NamedTuple):
    name: str
    memory: str
    driver: str
    capability: str

    @property
    def extra(self):
        """The extra of jssm that installs JAX for this card."""
        is_new_driver = int(self.driver.partition(".")[0]) >= CUDA13_DRIVER
        is_new_card = float(self.capability) >= CUDA13_CAPABILITY
        return "cuda" if is_new_driver and is_new_card else "cuda12"


def first_card():
    """Return the first card, or None if no driver answers."""
    query = "--query-gpu=name,memory.total,driver_version,compute_cap"
    try:
        reply = subprocess.run(
            ["nvidia-smi", query, "--format=csv,noheader"], capture_output=True, text=True
        )
    except OSError:
        return None
    if reply.returncode or not reply.stdout.strip():
        return None
    return Card(*(field.strip() for field in reply.stdout.splitlines()[0].rsplit(",", 3)))


if __name__ == "__main__":
    card = first_card()
    print(card.extra if card else "")
