#!/bin/sh
# The install steps of both the Dockerfile and singularity.def. Sources are in /src.
set -eu
prefix=/opt/bayesparc
pip="$prefix/venv/bin/pip install --no-cache-dir --no-deps --quiet"

case "$1" in
dependencies)
    python -m venv "$prefix/venv"
    $pip --only-binary numpy,scipy,numba,llvmlite --requirement /src/containers/requirements.lock
    ;;
app)
    $pip --no-build-isolation /src
    "$prefix/venv/bin/pip" check
    install -m 755 /src/containers/with-environment "$prefix"
    # numba checks the sources' modification times, which image formats round to seconds.
    find "$prefix"/venv/lib/*/site-packages/bidsapp -name '*.py' -exec touch -d @1700000000 {} +
    "$prefix/venv/bin/python" -m compileall -q "$prefix"/venv/lib/*/site-packages/bidsapp
    NUMBA_CACHE_DIR="$prefix/cache" "$prefix/with-environment" python /src/containers/compile_kernels.py
    chmod -R a+rX "$prefix"
    ;;
esac
