#!/usr/bin/env bash
# Install, run the quick sweep, and write its report.
set -euo pipefail
EXTRAS=""
source "$(dirname "$0")/setup.sh"

aisle-train experiment=quick
aisle-report --experiment quick
