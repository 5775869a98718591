"""Set up runrecon in a private environment beside this file, and run it. Only Python is needed.

python run.py fit kuskokwim-2023     any runrecon command
python run.py test                   the tests; further arguments go to pytest
"""

# Any Python must get as far as saying that it is not supported, so this file keeps to the syntax of Python 2.7.

import hashlib
import os
import re
import signal
import subprocess
import sys

OLDEST, NEWEST = (3, 11), (3, 13)  # As in pyproject.toml
ROOT = os.path.dirname(os.path.realpath(__file__))
ENVIRONMENT = os.path.join(ROOT, ".venv")
PYTHON = os.path.join(ENVIRONMENT, r"Scripts\python.exe" if os.name == "nt" else "bin/python")


def tell(message):
    sys.stderr.write(message + "\n")
    sys.stderr.flush()


def refusal():
    """Return why this Python cannot be used and what to do about it, or None if it can."""
    oldest, newest = ("{}.{}".format(*version) for version in (OLDEST, NEWEST))
    if not OLDEST <= sys.version_info[:2] <= NEWEST:
        fault = "runrecon is tested on Python {} to {}, and this is {}.{}.".format(oldest, newest, *sys.version_info)
    elif sys.maxsize < 2**32:
        fault = "runrecon needs a 64-bit Python, and this one is 32-bit."
    else:
        return None
    command = "py -" + newest if os.name == "nt" else "python" + newest
    remedy = "Install 64-bit Python {} from python.org (it can stand beside this one), and begin with `{} run.py`."
    return fault + "\n" + remedy.format(newest, command)


def extras_for(arguments):
    """Return the optional parts of pyproject.toml that a command needs."""
    words = [argument.partition("=")[0] for argument in arguments]
    if words[:1] == ["test"]:
        return {"bayes", "cluster", "dev"}
    needs = {"bayes": words[:1] in (["sample"], ["season"], ["counts"]), "cluster": "--scheduler" in words}
    return {extra for extra, needed in needs.items() if needed}


def contents(folder, name):
    """Return a file's bytes, or none if it is absent."""
    if not os.path.exists(os.path.join(folder, name)):
        return b""
    with open(os.path.join(folder, name), "rb") as file:
        return file.read()


def made_by_unsupported_python():
    """Return whether the environment is there, but is that of a Python that is not supported."""
    found = re.search(b"(?m)^version *= *([0-9]+)[.]([0-9]+)", contents(ENVIRONMENT, "pyvenv.cfg"))
    return bool(found) and not OLDEST <= tuple(map(int, found.groups())) <= NEWEST


def install(extras):
    """Install once, and again for a new extra, or when the requirements or the folder's place have changed."""
    wanted = hashlib.sha256(contents(ROOT, "pyproject.toml") + os.fsencode(ROOT)).hexdigest()
    unsupported = made_by_unsupported_python()
    done = contents(ENVIRONMENT, "installed").decode().split() if os.path.exists(PYTHON) and not unsupported else []
    if wanted in done and extras <= set(done):
        return
    names = sorted(extras.union(done[1:]))  # Those that are there must suit the new requirements too.
    tell("Installing into {}. This takes a minute or two, once.".format(ENVIRONMENT))
    try:
        if not done:
            subprocess.check_call([sys.executable, "-Im", "venv", ENVIRONMENT] + (["--clear"] if unsupported else []))
        pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable"]
        subprocess.check_call(pip + [".[{}]".format(",".join(names)) if names else "."], cwd=ROOT, stdout=sys.stderr)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit("The installation failed: {}\nCheck the network, delete {}, and try again.".format(error, ENVIRONMENT))
    with open(os.path.join(ENVIRONMENT, "installed"), "w") as stamp:
        stamp.write(" ".join([wanted] + names))


def hand_over(command):
    """Leave Ctrl-C and the exit status to the command."""
    if os.name != "nt":
        os.execv(PYTHON, [PYTHON] + command)
    # Windows cannot replace a process. It sends Ctrl-C to both, and this one only has to wait.
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.call([PYTHON] + command)


def main(arguments):
    if refusal():
        tell(refusal())
        return 2
    try:
        install(extras_for(arguments))
    except KeyboardInterrupt:
        tell("Interrupted. The same command goes on with the installation.")
        return 130
    if arguments[:1] == ["test"]:
        os.chdir(ROOT)
        return hand_over(["-m", "pytest"] + arguments[1:])
    return hand_over(["-P", "-m", "runrecon"] + arguments)  # -P: a user's random.py must not pass for Python's.


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
