#!/usr/bin/env bash
# Packages a binary that runs on this machine as FOLDER/hookward_VERSION_ARCH.deb, and prints that
# path. LICENCES holds the output of licences.sh. DEBFULLNAME and DEBEMAIL name the maintainer.
set -euo pipefail
if (($# != 3)) || [[ ! -f $1 || ! -x $1 || ! -s $2 ]]; then
    echo "Usage: $0 BINARY LICENCES FOLDER" >&2
    exit 2
fi
binary=$(realpath "$1")
licences=$(realpath "$2")
output=$(realpath --canonicalize-missing "$3")
repository=$(cd "$(dirname "$0")/.." && pwd)
deploy=$repository/deploy

version=$("$binary" --version)
version=${version##* }
version=${version//-/\~} # dpkg sorts 1.0.0~rc.1 before 1.0.0, and 1.0.0-rc.1 after it
architecture=$(dpkg --print-architecture)
maintainer="${DEBFULLNAME:-Hookward developers} <${DEBEMAIL:-hookward@example.invalid}>"
# Debian's tools also take a whole "Name <address>" from DEBEMAIL.
[[ ${DEBEMAIL:-} != *'<'* ]] || maintainer=${DEBFULLNAME:-${DEBEMAIL%% <*}}" <${DEBEMAIL#*<}"
: "${SOURCE_DATE_EPOCH:=$(git -C "$repository" log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH

folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
umask 022
# dpkg-shlibdeps expects the layout of a source package.
mkdir -p "$output" "$folder/debian/hookward/DEBIAN"
: >"$folder/debian/control"
cd "$folder/debian/hookward"

# put PATH, with the content on standard input
put() { mkdir -p "$(dirname "$1")" && cat >"$1"; }

install -D "$binary" usr/bin/hookward
strip --remove-section=.comment --remove-section=.note usr/bin/hookward
sed 's|/usr/local/bin/|/usr/bin/|' "$deploy/hookward.service" | put usr/lib/systemd/system/hookward.service
put etc/hookward/hookward.toml <"$deploy/config/hookward.toml"
mkdir etc/hookward/tls

usr/bin/hookward man usr/share/man/man1 >/dev/null
gzip -9n usr/share/man/man1/*
usr/bin/hookward completions bash | put usr/share/bash-completion/completions/hookward
usr/bin/hookward completions zsh | put usr/share/zsh/vendor-completions/_hookward
usr/bin/hookward completions fish | put usr/share/fish/vendor_completions.d/hookward.fish

cat "$deploy/debian/copyright" "$repository/LICENSE" | put usr/share/doc/hookward/copyright
gzip -9n <"$licences" | put usr/share/doc/hookward/licences.gz
gzip -9n <<CHANGELOG | put usr/share/doc/hookward/changelog.gz
hookward ($version) unstable; urgency=medium

  * Hookward $version.

 -- $maintainer  $(date --utc --rfc-email --date "@$SOURCE_DATE_EPOCH")
CHANGELOG

libraries=$(cd "$folder" && dpkg-shlibdeps -O debian/hookward/usr/bin/hookward)
libraries=${libraries#shlibs:Depends=}
size=$(du --summarize --apparent-size --block-size=1K . | cut -f1)
control=$(<"$deploy/debian/control")
control=${control/@version@/"$version"}
control=${control/@architecture@/"$architecture"}
control=${control/@maintainer@/"$maintainer"}
control=${control/@size@/"$size"}
control=${control/@libraries@/"$libraries"}
echo "$control" >DEBIAN/control
install -m 644 "$deploy/debian/conffiles" DEBIAN/
install "$deploy"/debian/{postinst,prerm,postrm} DEBIAN/
find usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum >DEBIAN/md5sums

package=$output/hookward_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zxz --build . "$package" >/dev/null
echo "$package"
