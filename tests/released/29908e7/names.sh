#!/usr/bin/env bash
# Prints the names that release 29908e7 added to those of ../names.sh. `names.txt` is what that
# release printed. It writes in the current folder.
set -euo pipefail
here=$(dirname "$0")

fields() {
    jq -r --arg of "$1" 'paths | map(if type == "number" then "[]" else . end) | "\($of) \(join("."))"'
}

{
    bash "$here/../names.sh"
    # These are not in the help, so each is shown to be there by the error that a missing value gives.
    for flag in profile rate trace trace-format delay delay-trace delay-trace-format jitter loss \
        loss-trace loss-trace-format queue limit only drop ecn rule at set; do
        for command in link attach; do
            for way in up down; do
                { knee "$command" "--$way-$flag" 2>&1 || true; } |
                    sed -n "s/.*a value is required for '\(--[a-z-]*\).*/flag $command \1/p"
            done
        done
    done
    knee profiles | sed -n '2,$s/^\([a-z0-9-]\+\)  .*/profile \1/p'
    knee grade --list | sed -n '2,$s/^\([a-z0-9-]\+\) .*/case \1/p'

    live=(knee live "$here/dumbbell.toml" --set duration=1s --set warm_up=0s)
    "${live[@]}" --json --compare --series 0.5s | jq 'del(.live.fell_behind)' | fields live
    "${live[@]}" --csv | sed -n '1s/^/csv /p'
    # shellcheck disable=SC2016 # The inner shells expand these.
    {
        knee grade --json --no-cubic --case black-hole --server 'iperf3 -s' --wait-port 5201 \
            -- sh -c 'iperf3 -c $KNEE_PEER -t 30' | fields grade
        knee link --quiet --rate 5mbit --queue dualpi2 --up-drop 1 --server true --record recording -- sh -ec '
            ping -c 2 -i 0.1 $KNEE_PEER > /dev/null
            knee stats --json > stats
            echo "{\"command\":\"enter\",\"host\":\"server\"}" | socat - "UNIX-CONNECT:$KNEE_SOCKET" > entry'
    }
    jq '.ports |= {server}' stats | fields stats
    fields entry <./entry
    knee report --csv recording | sed -n '1s/^/csv /p'
} | LC_ALL=C sort -u
