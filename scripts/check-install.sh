#!/usr/bin/env bash
# Installs the last commit from git and from its packaged crate, and tries each binary in an empty
# folder: an event in and out, the providers, and the console. Then it tries the second as a Debian
# package. Arguments, such as --debug, go to cargo install.
set -euo pipefail
# shellcheck source=scripts/private.sh
source "$(dirname "$0")/private.sh"
trap 'exit 1' INT TERM HUP
repository=$(cd "$scripts/.." && pwd)

try() {
    local hookward=$folder/$1/bin/hookward public admin
    mkdir "$folder/$1/empty" && cd "$folder/$1/empty"
    pick_ports public admin
    export HOOKWARD_LISTEN=127.0.0.1:$public HOOKWARD_ADMIN_LISTEN=127.0.0.1:$admin
    STRIPE_WEBHOOK_SECRET=whsec_$(random_hex)
    export STRIPE_WEBHOOK_SECRET

    start "$1" "$hookward" serve --print
    await "the gateway" is_listening "$admin"
    "$hookward" send stripe
    await "the event" grep -q '"specversion".*"type":"payment.succeeded"' "$folder/$1.log"
    for file in "$repository"/providers/*.toml; do
        "$hookward" providers "$(basename "$file" .toml)" >/dev/null
    done
    (cd "$repository" && git ls-files console) | while read -r file; do
        curl --silent --fail "http://127.0.0.1:$admin/$file" | cmp - "$repository/$file"
    done
    echo "The install from the $1 works."
}

unset AMQP_URL "${!HOOKWARD_@}"
# A new build folder, since cargo can mistake an earlier install's build for this one.
install=(cargo install --locked --target-dir "$folder/target" "$@")

"${install[@]}" --root "$folder/repository" --git "file://$repository"
try repository

cargo package --locked --no-verify --manifest-path "$repository/Cargo.toml" --target-dir "$folder"
tar -xf "$folder"/package/hookward-*.crate -C "$folder"
"${install[@]}" --root "$folder/crate" --path "$folder"/hookward-*/
try crate

"$scripts/licences.sh" >"$folder/licences"
"$scripts/check-deb.sh" "$folder/crate/bin/hookward" "$folder/licences"
