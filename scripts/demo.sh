#!/usr/bin/env bash
# Shows one event from each provider, a duplicate and a forgery going through a real broker. On a
# terminal it then keeps sample traffic flowing for the console.
set -euo pipefail
# shellcheck source=scripts/private.sh
source "$(dirname "$0")/private.sh"

start_broker
start_gateway
start queues "$built/examples/read_queues" webhooks.booking webhooks.background_check webhooks.unrouted
hookward=$(cd "$built" && pwd)/hookward

messages=0
has_arrived() { (($(wc -l <"$folder/queues.log") >= messages)); }

# show TITLE EXPECTED_ANSWER CONFIG SEND_ARGUMENTS...
show() {
    local title=$1 expected=$2 answer
    printf '\n== %s\n$ hookward send %s\n' "$title" "${*:4}"
    answer=$("$hookward" send --config "${@:3}" 2>/dev/null) || true
    echo "answer:  $answer"
    [[ $answer == $expected* ]] || { echo "Expected $expected" >&2 && exit 1; }
    if [[ $answer == '200 {"received":true}' ]]; then
        messages=$((messages + 1))
        await "the message" has_arrived
        echo "message: $(sed -n "${messages}p" "$folder/queues.log")"
    fi
}

sed 's/whsec_/whsec_guessed/' "$config" >"$folder/forger.toml"
show 'Stripe: a payment succeeded' 200 "$config" stripe --id demo
show 'The same event again' '200 {"received":true,"duplicate":true}' "$config" stripe --id demo
show 'A forgery, signed with a guessed secret' 400 "$folder/forger.toml" stripe
show 'Checkr: a report came back clear' 200 "$config" checkr
show 'Truora: a check finished' 200 "$config" truora

# Events are published in order, so a message for the duplicate or the forgery would be in by now.
echo
echo "Five requests, $(wc -l <"$folder/queues.log") messages: nothing was published for the duplicate or the forgery."
echo "The console is at http://127.0.0.1:$admin, and its token is $("$hookward" token --config "$config")"
if [[ ! -t 0 || ! -t 1 ]]; then
    echo "This is not a terminal, so the demo ends here."
    exit 0
fi

cat <<TEXT

Sample traffic flows for up to an hour, so that the console has something to show. Ctrl-C ends the demo.
To send an event yourself, run this in another terminal:

  $hookward -c $config send stripe payment.refunded

TEXT

quietly_send() { "$hookward" send --config "$@" >/dev/null 2>&1 || true; }
payments=(succeeded succeeded succeeded succeeded authorized failed refunded)
for ((second = 0; second < 3600; second++)); do
    case $((RANDOM % 20)) in
    0) quietly_send "$folder/forger.toml" stripe ;;
    1) quietly_send "$config" stripe --id demo ;;
    2 | 3 | 4) quietly_send "$config" checkr ;;
    5 | 6) quietly_send "$config" truora ;;
    *) quietly_send "$config" stripe "payment.${payments[RANDOM % ${#payments[@]}]}" ;;
    esac
    printf '\r%d messages have been published.' "$(wc -l <"$folder/queues.log")"
    sleep 1
done
echo
