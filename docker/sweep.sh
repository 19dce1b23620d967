#!/bin/sh
# The container's command: run aisle-train, then report on whatever is finished.
trap : INT TERM # stay alive while aisle-train saves

aisle-train "$@"
status=$?
[ "$status" -gt 1 ] && exit "$status" # bad input, or a stop signal
aisle-report --out "$REPORT_FOLDER" --ui "${MLFLOW_UI:-http://127.0.0.1:5000}" || exit
exit "$status"
