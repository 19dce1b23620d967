#!/usr/bin/env bash
# Install, then build the manual as a site in site/. A broken link or formula fails the build.
set -euo pipefail
EXTRAS=docs
source "$(dirname "$0")/setup.sh"

sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . site
echo "$PWD/site/index.html"
