#!/usr/bin/env bash
# A private PostgreSQL on loopback, with all its state in one folder. Its user is "postgres".
#
#   postgres.sh FOLDER PORT [PRIMARY_PORT]
#
# With cert.pem and key.pem in FOLDER it offers TLS, and takes client certificates that ca.pem signed.
# With PRIMARY_PORT it starts as a standby of the server there.
#
# SIGQUIT stops it at once, as a crash would.
set -euo pipefail
folder=$1 port=$2 primary=${3:-}

versions=(/usr/lib/postgresql/*/bin)
bin=${POSTGRES_BIN:-${versions[-1]}}
mkdir -p "$folder"
settings=(-c listen_addresses=127.0.0.1 -c unix_socket_directories= -c max_connections=400)
settings+=(-c wal_retrieve_retry_interval=100ms)
if [[ -e $folder/key.pem ]]; then
    chmod 600 "$folder/key.pem"
    settings+=(-c ssl=on -c "ssl_cert_file=$folder/cert.pem" -c "ssl_key_file=$folder/key.pem")
    settings+=(-c "ssl_ca_file=$folder/ca.pem")
fi

# It refuses to run as root.
unprivileged=()
if ((EUID == 0)); then
    chmod a+x "$folder/.."
    chown -R nobody "$folder"
    unprivileged=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
fi

cd "$folder"
if [[ -n $primary && ! -d data ]]; then
    "${unprivileged[@]}" "$bin/pg_basebackup" -h 127.0.0.1 -p "$primary" -U postgres -D data -R -c fast --no-sync
fi
[[ -d data ]] || "${unprivileged[@]}" "$bin/initdb" -D data -U postgres -A trust -E UTF8 --locale=C --no-sync
exec "${unprivileged[@]}" "$bin/postgres" -D data -p "$port" "${settings[@]}"
