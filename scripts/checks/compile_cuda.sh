#!/usr/bin/env bash
# Install NVIDIA's compiler, and compile the fused kernels for an H100. No GPU is needed.
set -euo pipefail
EXTRAS=cuda-compiler
source "$(dirname "$0")/../setup.sh"

python scripts/checks/compile_cuda.py
