#!/usr/bin/env bash
# Packages BINARY, then installs, runs, upgrades, removes and purges the package. It needs root, but
# changes nothing: /etc, /usr and /var are overlays in a mount namespace that ends with the script.
# systemd does not run there, so a stand-in for systemctl records what the package asks of it.
set -euo pipefail
if (($# != 2)) || [[ ! -f $1 || ! -x $1 ]]; then
    echo "Usage: $0 BINARY LICENCES" >&2
    exit 2
fi

fail() {
    echo "$*" >&2
    exit 1
}

namespace=$(readlink /proc/self/ns/mnt)
if [[ ${OUTER_NAMESPACE:-$namespace} == "$namespace" ]]; then
    [[ ! -e /etc/hookward && ! -e /var/lib/hookward ]] || fail "This check needs a machine where Hookward is not set up."
    as_root=()
    ((EUID == 0)) || as_root=(sudo)
    exec "${as_root[@]}" env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 OUTER_NAMESPACE="$namespace" \
        unshare --mount --propagation private "$(realpath "$0")" "$(realpath "$1")" "$(realpath "$2")"
fi

# shellcheck source=scripts/private.sh
source "$(dirname "$0")/private.sh"
trap 'exit 1' INT TERM HUP
trap 'echo "Failed at line $LINENO: $BASH_COMMAND" >&2' ERR
umask 022
cd /

package=$(DPKG_DEB_COMPRESSOR_LEVEL=0 "$scripts/deb.sh" "$1" "$2" "$folder")
dpkg-deb --raw-extract "$package" "$folder/next"
sed -i 's/^Version: .*/&+next/' "$folder/next/DEBIAN/control"
dpkg-deb -Znone --build "$folder/next" "$folder/next.deb" >/dev/null

# A new /run also hides the machine's own systemd.
mount --no-mtab -t tmpfs -o mode=755 tmpfs /run
for top in etc usr var; do
    mkdir -p /run/layers/$top/{upper,work}
    mount --no-mtab -t overlay -o "lowerdir=/$top,upperdir=/run/layers/$top/upper,workdir=/run/layers/$top/work" overlay /$top
done
mkdir -p /run/lock /run/systemd/system
printf '#!/bin/sh\necho "$*" >>/run/asked\n' >/run/systemctl
install /run/systemctl /usr/bin/systemctl
# Container images leave out man pages and forbid service actions, which an ordinary host does not.
rm -f /etc/dpkg/dpkg.cfg.d/* /usr/sbin/policy-rc.d
# Indexing every man page on the machine is slow.
rm -f /var/lib/man-db/auto-update

# expect WHAT EXPECTED ACTUAL
expect() { [[ $3 == "$2" ]] || fail "$1: expected '$2', got '$3'."; }

# change ACTION DPKG_ARGUMENTS...: ACTION is all that systemctl may be asked to do to the service.
change() {
    : >/run/asked
    dpkg "${@:2}" </dev/null | tee "$folder/dpkg.log"
    expect "systemctl during dpkg $2" "$1" "$(sed -n 's/ hookward\(.service\)\?$//p' /run/asked)"
}

unit=/usr/lib/systemd/system/hookward.service
config=/etc/hookward/hookward.toml
secrets=/etc/hookward/secrets.env
enabled=/etc/systemd/system/multi-user.target.wants/hookward.service
setting() { sed -n "s/^$1=-\?//p" "$unit"; }

# Sets as_service, which runs a command with the unit's user and environment, and exec_start.
read_unit() {
    local environment
    mapfile -t environment < <(setting Environment && grep -v '^#' "$(setting EnvironmentFile)")
    as_service=(setpriv --reuid "$(setting User)" --regid "$(setting Group)" --init-groups --no-new-privs
        env -i PATH=/usr/bin "${environment[@]}")
    read -ra exec_start < <(setting ExecStart)
}

start_service() {
    read_unit
    # shellcheck disable=SC2016 # for the inner shell
    start gateway sh -c 'echo $$ >/run/gateway.pid && umask "$0" && exec "$@"' "$(setting UMask)" "${as_service[@]}" "${exec_start[@]}"
    service=$!
    await "the gateway" is_listening "$admin"
}

stop_service() { kill "$(</run/gateway.pid)" && wait "$service"; }
is_stored() { "${as_service[@]}" hookward events list | grep payment.succeeded; }
modes() { stat --format '%a %U:%G' /etc/hookward "$secrets" /var/lib/hookward | paste -sd,; }
private="750 root:hookward,600 root:root,700 hookward:hookward"

change "" --install "$package"
[[ ! -L $enabled ]] || fail "The first install enabled the service."
expect "modes" "$private" "$(modes)"
expect "dpkg --verify" "" "$(dpkg --verify hookward)"
zgrep -q '^==== pingora-core .*Apache-2.0' /usr/share/doc/hookward/licences.gz

for page in hookward hookward-events-replay; do
    man "$page" | grep SYNOPSIS >/dev/null
done
expect "bash completion" serve "$(bash -c 'source /usr/share/bash-completion/completions/hookward
    COMP_WORDS=(hookward ser) COMP_CWORD=1; _hookward hookward ser hookward; echo "${COMPREPLY[*]}"')"
expect "zsh completion" _hookward "$(zsh -fc 'autoload compinit; compinit -uD; echo $_comps[hookward]')"
expect "fish completion" serve "$(HOME=$folder fish -c 'complete -C "hookward ser"' | cut -f1)"

# No broker listens on its port, so the event stays pending in the store.
pick_ports public admin broker
printf '\n[%s]\nlisten = "127.0.0.1:%s"\n' server "${public:?}" admin "${admin:?}" >>"$config"
printf '%s\n' "STRIPE_WEBHOOK_SECRET=whsec_$(random_hex)" "AMQP_URL=amqp://127.0.0.1:${broker:?}" >>"$secrets"
edited=$(cat "$config" "$secrets")
mkdir -p "$(dirname "$enabled")"
ln -s "$unit" "$enabled"
start_service
"${as_service[@]}" hookward send stripe
is_stored

change try-restart --install "$folder/next.deb"
expect "the configuration after an upgrade" "$edited" "$(cat "$config" "$secrets")"
expect "modes after an upgrade" "$private" "$(modes)"
[[ -L $enabled ]] || fail "The upgrade disabled the service."
stop_service
start_service
is_stored
stop_service

store=$(sha256sum /var/lib/hookward/hookward.db*)
change stop --remove hookward
expect "the configuration after removal" "$edited" "$(cat "$config" "$secrets")"
change "" --purge hookward
grep -q "Kept the store in /var/lib/hookward" "$folder/dpkg.log"
expect "the store after a purge" "$store" "$(sha256sum /var/lib/hookward/hookward.db*)"
expect "the store's owner after a purge" hookward "$(stat --format %U /var/lib/hookward/hookward.db)"
for path in /usr/bin/hookward /etc/hookward "$unit" "$enabled"; do
    [[ ! -e $path && ! -L $path ]] || fail "The purge left $path."
done
echo "The Debian package works."
