#!/usr/bin/env bash
# Runs a Python of another platform, with a wheel of this checkout installed in it, on Linux x86-64.
#
#   platforms/emulate.sh windows|arm [ARGUMENTS OF PYTHON]
#
# It needs micromamba, and Debian's wine and wine64 for Windows or qemu-user-static for ARM. Each Python is made on
# first use, and kept in JPALT_PLATFORMS. Its launcher there, PLATFORM/run, starts it without building the wheel again.
set -euo pipefail

PYTHON_VERSION=3.12
checkout=$(realpath "$(dirname "$0")/..")
kept=$(realpath -m "${JPALT_PLATFORMS:-${XDG_CACHE_HOME:-$HOME/.cache}/jpalt-platforms}")
platform=${1:-}
home=$kept/$platform

require() {
  if ! command -v "$1" >/dev/null; then
    echo "$1 is not on the PATH. Install $2." >&2
    exit 2
  fi
}

from_conda_forge() {
  micromamba create --yes --quiet --root-prefix "$kept/mamba" --override-channels --channel conda-forge "$@"
}

make_windows() {
  from_conda_forge --prefix "$home/python" --platform win-64 "python=$PYTHON_VERSION"
  # Wine 8 lacks a function that this module calls. Without the module, Python asks the registry instead.
  rm "$home/python/DLLs/_wmi.pyd"
  WINEPREFIX=$home/wine WINEDEBUG=-all wine winecfg -v win10
}

windows_launcher() {
  # NumPy needs Microsoft's C runtime, which comes with this Python: Wine's own has no complex functions. Without the
  # debugger a crash ends the process, where it would otherwise wait for someone to close a window.
  cat <<'END'
#!/usr/bin/env bash
set -o pipefail
unset PYTHONDONTWRITEBYTECODE
home=$(dirname "$(realpath "$0")")
export WINEPREFIX="$home/wine" WINEDEBUG=-all LC_ALL=C.UTF-8 PYTHONPATH="Z:$home/packages"
export WINEDLLOVERRIDES="ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b;winedbg.exe=d"
# Under Wine 8 this Python cannot start if its output is a file of Linux, so such output goes through pipes.
if [ -f /dev/stdout ] || [ -f /dev/stderr ]; then
  { wine "$home/python/python.exe" "$@" 2>&1 >&3 3>&- | cat >&2; } 3>&1 | cat
else
  exec wine "$home/python/python.exe" "$@"
fi
END
}

make_arm() {
  from_conda_forge --prefix "$home/python" --platform linux-aarch64 \
    "python=$PYTHON_VERSION" sysroot_linux-aarch64=2.28 libstdcxx
}

arm_launcher() {
  # Python takes the launcher for its own executable, so that the Pythons that it starts are emulated too.
  cat <<'END'
#!/bin/sh
unset PYTHONDONTWRITEBYTECODE
home=$(dirname "$(realpath "$0")")
exec qemu-aarch64-static -cpu neoverse-n1 -L "$home/python/aarch64-conda-linux-gnu/sysroot" \
  -E LD_LIBRARY_PATH="$home/python/lib" -E PYTHONPATH="$home/packages" -E OPENBLAS_NUM_THREADS=1 \
  -E PYTHONHOME="$home/python" -0 "$home/run" "$home/python/bin/python3" "$@"
END
}

case $platform in
windows)
  require wine "Debian's wine and wine64"
  wheels=x86_64-pc-windows-msvc
  # Later releases of Typer import pydantic-core, which Wine 8 cannot load.
  limits=("typer==0.26.*")
  ;;
arm)
  require qemu-aarch64-static "Debian's qemu-user-static"
  wheels=aarch64-manylinux_2_28
  limits=()
  ;;
*)
  echo "Usage: $0 windows|arm [ARGUMENTS OF PYTHON]" >&2
  exit 2
  ;;
esac
shift
require micromamba micromamba

# Unlike pip, uv chooses the dependencies that another platform needs, and not only their files.
uv=$kept/uv/bin/uv
[ -x "$uv" ] || from_conda_forge --prefix "$kept/uv" uv
# The launcher comes last, so that a Python whose making was interrupted is made again.
if [ ! -x "$home/run" ]; then
  rm -rf "${kept:?}/$platform"
  "make_$platform"
fi
"${platform}_launcher" | install /dev/stdin "$home/run"
export UV_CACHE_DIR=$kept/downloads UV_PYTHON_DOWNLOADS=never
"$uv" build --quiet --wheel --clear --out-dir "$home/wheel" "$checkout"
"$uv" pip install --quiet --python-version "$PYTHON_VERSION" --python-platform "$wheels" --only-binary :all: \
  --target "$home/packages" --reinstall-package jpalt "$home"/wheel/*.whl "${limits[@]}"
if [ $# -gt 0 ]; then
  exec "$home/run" "$@"
fi
