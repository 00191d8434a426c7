#!/bin/sh
# Tests the parts whose serials are given, tells the operator where each goes, and closes the lot.
#   sh production.sh LOT SERIAL...
# BENCH holds the options that pick the bench; PLAN is a shipped plan or a plan file.
set -u
BENCH=${BENCH:---sim dae}
PLAN=${PLAN:-core}
lot=$1
shift

for serial in "$@"; do
    # shellcheck disable=SC2086 # BENCH is several words
    labbench run plan "$PLAN" $BENCH --screen --fail-fast --lot "$lot" --serial "$serial" --json >>log.jsonl
    case $? in
    0) echo "$serial: ship" ;;
    1) echo "$serial: reject" ;;
    4) echo "$serial: too close to call; test it again without --screen" ;;
    *)
        echo "$serial: no verdict; the end of log.jsonl says why" >&2
        exit 3
        ;;
    esac
done

labbench lot results && labbench export results --format stdf -o lot.stdf
