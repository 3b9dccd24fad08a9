#!/usr/bin/env bash
# Installs whichever of the named things are missing, on Debian or Ubuntu; elsewhere it names them.
set -euo pipefail

has() { PATH=$PATH:/usr/sbin command -v "$1" >/dev/null; }

missing=()
for thing in "$@"; do
    case $thing in
    build)
        has cc && has c++ || missing+=(build-essential)
        has cmake || missing+=(cmake)
        ;;
    rabbitmq) [[ -x ${RABBITMQ_BIN:-/usr/lib/rabbitmq/bin}/rabbitmq-server ]] || missing+=(rabbitmq-server) ;;
    postgres) compgen -G "${POSTGRES_BIN:-/usr/lib/postgresql/*/bin}/initdb" >/dev/null || missing+=(postgresql) ;;
    redis) has redis-server || missing+=(redis-server) ;;
    prometheus) has prometheus && has promtool || missing+=(prometheus) ;;
    chromium) has chromedriver || missing+=(chromium chromium-driver) ;;
    node) has node && has npm || missing+=(nodejs npm) ;;
    python) python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv) ;;
    dpkg-dev) has dpkg-shlibdeps || missing+=(dpkg-dev) ;;
    man) has mandb || missing+=(man-db) ;;
    ip) has ip || missing+=(iproute2) ;;
    rustfmt | clippy) cargo "${thing#rust}" --version >/dev/null 2>&1 || rustup component add "$thing" ;;
    *) has "$thing" || missing+=("$thing") ;;
    esac
done
((${#missing[@]})) || exit 0

if ! has apt-get; then
    echo "Install these, or your system's equivalents, and run this again: ${missing[*]}" >&2
    echo "RABBITMQ_BIN and POSTGRES_BIN say where those servers' programs are." >&2
    exit 1
fi

echo "Installing with apt-get: ${missing[*]}"
echo "Their system services are neither started nor enabled; Hookward's scripts run private ones."
as_root=()
((EUID == 0)) || as_root=(sudo)

# Debian starts a service when it is installed, unless this file objects.
policy=/usr/sbin/policy-rc.d
if [[ ! -e $policy ]]; then
    trap '"${as_root[@]}" rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" tee "$policy" >/dev/null
    "${as_root[@]}" chmod +x "$policy"
fi
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
if has systemctl; then
    for package in "${missing[@]}"; do
        case $package in
        rabbitmq-server | postgresql | redis-server | prometheus | pgbouncer | haproxy)
            "${as_root[@]}" systemctl disable --quiet "$package" 2>/dev/null || true
            ;;
        esac
    done
fi
