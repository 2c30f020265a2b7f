"""Run the installer uv on the indexes that pip is configured for.

uv reads none of pip's settings, so this script hands them over. Run it with a Python that has both.
"""

import ast
import os
import subprocess
import sys
from pathlib import Path

# Each setting of pip, and the variable through which uv takes it.
VARIABLES = {
    "index-url": "UV_DEFAULT_INDEX",
    "extra-index-url": "UV_INDEX",
    "trusted-host": "UV_INSECURE_HOST",
    "constraint": "UV_CONSTRAINT",
    "cert": "SSL_CERT_FILE",
    "client-cert": "SSL_CLIENT_CERT",
    "proxy": "ALL_PROXY",
    "timeout": "UV_HTTP_TIMEOUT",
    "default-timeout": "UV_HTTP_TIMEOUT",
}


def install_settings(listing):
    """Return the settings that `pip install` would use, given the output of `pip config list`."""
    settings = {}
    for section in ("global.", "install.", ":env:."):  # A later section overrides an earlier one.
        for line in listing.splitlines():
            if line.startswith(section):
                name, quoted = line.removeprefix(section).split("=", 1)
                settings[name] = " ".join(ast.literal_eval(quoted).split())
    return settings


def variables_for(settings):
    """Return the environment variables that give uv these settings."""
    variables = {VARIABLES[name]: value for name, value in settings.items() if name in VARIABLES}
    # pip takes the best version from any index. By default, uv stops at the first that has one.
    variables["UV_INDEX_STRATEGY"] = "unsafe-best-match"
    return variables


def flags_for(settings):
    """Return the flags that give uv the rest of these settings."""
    flags = []
    for place in settings.get("find-links", "").split():
        if "://" in place or Path(place).exists():  # pip ignores a missing folder, and uv fails.
            flags.append(f"--find-links={place}")
    if settings.get("no-index", "").lower() in ("1", "on", "true", "yes"):
        flags.append("--no-index")
    return flags


if __name__ == "__main__":
    listing = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    settings = install_settings(listing)
    uv = Path(sys.executable).with_name("uv")
    environment = variables_for(settings) | dict(os.environ)
    os.execve(uv, [uv, *sys.argv[1:], *flags_for(settings)], environment)
