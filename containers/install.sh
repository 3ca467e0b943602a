#!/bin/sh
# The install steps of both the Dockerfile and singularity.def. Sources are in /src.
set -eu
prefix=/opt/bayesparc
pip="$prefix/venv/bin/pip install --no-cache-dir --no-compile --no-deps --quiet"
export PIP_DISABLE_PIP_VERSION_CHECK=1

# Python and numba check the sources' modification times, which image formats round to seconds.
byte_compile() {
    find "$1" -name '*.py' -exec touch -d @1700000000 {} +
    # Some libraries draw harmless warnings on their syntax, which look like failures.
    PYTHONWARNINGS=ignore "$prefix/venv/bin/python" -m compileall -q -j 0 "$1"
}

case "$1" in
dependencies)
    python -m venv "$prefix/venv"
    $pip --only-binary numpy,scipy,numba,llvmlite,isal --requirement /src/containers/requirements.lock
    cd "$prefix"/venv/lib/*/site-packages
    # These libraries' own tests are thousands of files that we never import.
    find matplotlib numba pandas scipy sklearn -type d -name tests -prune -exec rm -r {} +
    byte_compile "$PWD"
    ;;
app)
    $pip --no-build-isolation /src
    "$prefix/venv/bin/pip" check
    install -m 755 /src/containers/with-environment "$prefix"
    byte_compile "$prefix"/venv/lib/*/site-packages/bidsapp
    NUMBA_CACHE_DIR="$prefix/cache" "$prefix/with-environment" python /src/containers/compile_kernels.py
    chmod -R a+rX "$prefix"
    ;;
esac
