#!/usr/bin/env bash
# Install, upgrade or remove bms-gateway as a service on Raspberry Pi OS or Debian, 12 or later.
#
#   sudo deploy/install.sh [--protocol NAME] [--interface can0] [--bitrate RATE] [--wheels DIR]
#   sudo deploy/install.sh --uninstall [--purge]
#
#   --protocol   the example in deploy/examples to start from, if there is no configuration yet
#   --interface  the CAN interface to bring up, now and at every boot; `none` for a serial adapter
#   --bitrate    its bit rate; at first the example's, and later the one already set
#   --wheels     install from this folder of wheels, without the network
#   --uninstall  remove the program and its units; with --purge, the configuration and the spool too
#
# Run it again to upgrade. That never touches the configuration or the spool.
set -euo pipefail
umask 022

root=$(realpath "$(dirname "$0")/..")
opt=/opt/bms-gateway etc=/etc/bms-gateway units=/etc/systemd/system
python=${PYTHON:-/usr/bin/python3}
protocol='' interface='' bitrate='' wheels='' uninstall=0 purge=0

fail() { echo "error: $1" >&2; exit "${2:-1}"; }
usage() { sed -n '2,13s/^# \?//p' "$0"; }

while [[ $# -gt 0 ]]; do
  case $1 in
    --protocol | --interface | --bitrate | --wheels)
      [[ $# -ge 2 ]] || fail "$1 needs a value" 2
      declare "${1#--}=$2"
      shift ;;
    --uninstall) uninstall=1 ;;
    --purge) purge=1 ;;
    -h | --help) usage; exit ;;
    *) fail "unknown option $1; see --help" 2 ;;
  esac
  shift
done
[[ $bitrate =~ ^([1-9][0-9]{3,6})?$ ]] || fail "give --bitrate in bit/s, such as 250000" 2
[[ $interface =~ ^[A-Za-z0-9_]{0,15}$ ]] || fail "give --interface a name such as can0" 2
[[ -z $wheels || -d $wheels ]] || fail "there is no folder $wheels" 2
((uninstall || !purge)) || fail "--purge goes with --uninstall" 2
if ((!uninstall)) && [[ ! -e $etc/gateway.toml ]]; then
  example=$root/deploy/examples/$protocol.toml
  [[ -f $example ]] || fail "give --protocol, one of: $(basename -s .toml "$root"/deploy/examples/*.toml | xargs)" 2
  interface=${interface:-can0}
  bitrate=${bitrate:-$(sed -n 's/^# Bit rate: \([0-9]*\).*/\1/p' "$example")}
fi
[[ $EUID -eq 0 ]] || fail "run this with sudo"

remove() {
  systemctl disable --now bms-gateway.service 2>/dev/null || true
  for file in "$etc"/*.env; do
    [[ ! -e $file ]] || systemctl disable --now "bms-can@$(basename -s .env "$file").service" 2>/dev/null || true
  done
  rm -rf "$opt" /usr/local/bin/bms-gateway "$units/bms-gateway.service" "$units/bms-can@.service"
  systemctl daemon-reload
  if ((purge)); then
    rm -rf "$etc" /var/lib/bms-gateway
    ! id bms-gateway &>/dev/null || userdel bms-gateway
    echo "Removed bms-gateway, with its configuration and spool."
  else
    echo "Removed bms-gateway. $etc and /var/lib/bms-gateway remain."
  fi
}

# Each version gets a new environment, so that a failed upgrade leaves the running one alone.
install_program() {
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || fail "Python 3.11 or later is needed"
  if ! "$python" -c 'import ensurepip' 2>/dev/null; then
    apt-get update -qq && apt-get install -y -qq python3-venv
  fi
  mkdir -p "$opt"
  venv=$(mktemp -d "$opt/venv.XXXXXX")
  trap 'rm -rf "$venv"' EXIT
  chmod 755 "$venv"
  "$python" -m venv "$venv"
  local extras=''
  ! grep -qE "^protocol *= *[\"']dbc" "${example:-$etc/gateway.toml}" || extras='[dbc]'
  local source=("$root$extras")
  [[ -z $wheels ]] || source=(--no-index --find-links "$wheels" "bms-gateway$extras")
  "$venv/bin/pip" install --quiet --disable-pip-version-check "${source[@]}"
  if [[ -e $etc/gateway.toml && -e $opt/current ]]; then
    "$venv/bin/bms-gateway" check --config "$etc/gateway.toml" >/dev/null || fail "nothing was changed"
  fi
  trap - EXIT
  ln -sfn "$venv" "$opt/current"
  ln -sfn "$opt/current/bin/bms-gateway" /usr/local/bin/bms-gateway
}

install_configuration() {
  id bms-gateway &>/dev/null || useradd --system --no-create-home --shell /usr/sbin/nologin bms-gateway
  mkdir -p "$etc"
  [[ -d $etc/secrets ]] || install -d -m 700 "$etc/secrets"
  if [[ ! -e $etc/gateway.toml ]]; then
    install -m 640 -g bms-gateway "$example" "$etc/gateway.toml"
    [[ $protocol != dbc ]] || cp -n "$root/deploy/examples/pack.dbc" "$etc/"
    [[ $interface == none ]] || sed -i "s/\"can0\"/\"$interface\"/" "$etc/gateway.toml"
  fi
  if [[ -n $bitrate && $interface != none ]]; then
    echo "BITRATE=$bitrate" >"$etc/${interface:-can0}.env"
  fi
  [[ -z $interface || $interface == none || -e $etc/$interface.env ]] || fail "give --bitrate for $interface" 2
}

start_units() {
  install -m 644 "$root/systemd/bms-gateway.service" "$root/systemd/bms-can@.service" "$units/"
  systemctl daemon-reload
  systemctl stop bms-gateway.service # First, so that it can stop its charger while the link is up.
  for file in "$etc"/*.env; do
    [[ -e $file ]] || continue
    name=$(basename -s .env "$file")
    systemctl enable --quiet "bms-can@$name.service" 2>/dev/null
    if [[ -e /sys/class/net/$name ]]; then
      systemctl restart "bms-can@$name.service"
    else
      echo "There is no $name yet. It will be brought up when it appears; see docs/raspberry-pi.md for the overlay."
    fi
  done
  systemctl enable --quiet --now bms-gateway.service
}

if ((uninstall)); then
  remove
  exit
fi
install_program
install_configuration
start_units
find "$opt" -maxdepth 1 -name 'venv.*' ! -path "$venv" -exec rm -rf {} +
echo "bms-gateway is running. Its configuration is $etc/gateway.toml; its log, journalctl -u bms-gateway."
