#!/usr/bin/env bash
# Prints every name that scripts may rely on: subcommands, flags, JSON fields, CSV columns and
# metrics. `names.txt` is what the released knee printed. It writes in the current folder.
set -euo pipefail
here=$(dirname "$0")

fields() {
    jq -r --arg of "$1" 'paths | map(if type == "number" then "[]" else . end) | "\($of) \(join("."))"'
}

{
    for command in $(knee --help | sed -n 's/^  \([a-z]\+\)  .*/\1/p' | grep -vx help); do
        knee "$command" --help | grep -oE '^ +(-., )?--[a-z-]+' | tr -s ' ,' '\n' |
            sed -n "s/^-/flag $command -/p"
    done

    sim=(knee sim "$here/zhang-quench.toml" --set duration=22s --seeds 2)
    "${sim[@]}" --json --series 1s | fields sim
    "${sim[@]}" --csv | sed -n '1s/^/csv /p'
    "${sim[@]}" --csv --series 1s | sed -n '1s/^/csv /p'

    # shellcheck disable=SC2016 # The inner shell expands it.
    knee link --quiet --rate 2mbit --queue fifo --limit 40 --set streams.key=flow \
        --set streams.advise=true --server 'knee recv 0.0.0.0 --json > recv 2> /dev/null' \
        --wait-port 7000 -- sh -ec '
            knee send $KNEE_PEER -a constant rate=8mbit -t 1.5s --json > send
            knee stats --json > stats
            knee stats --prometheus > metrics
            knee record -t 0.1s > recording
            echo "{\"command\":\"set\",\"values\":{\"port.server.delay\":0}}" |
                socat - "UNIX-CONNECT:$KNEE_SOCKET" > answer
            env | grep -o "^KNEE_[A-Z0-9]*" | sed "s/^/environment /"'
    fields send <./send
    fields recv <./recv
    fields answer <./answer
    head -n 1 recording | fields recording
    jq '.ports |= {server} | .ports.server.dropped = {}' stats | fields stats
    sed -n 's/^# TYPE/metric/p' metrics
} | LC_ALL=C sort -u
