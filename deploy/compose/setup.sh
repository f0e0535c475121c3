#!/usr/bin/env bash
# Prepare the compose stack: random passwords in .env, and a configuration to edit.
#
#   ./setup.sh demo        simulated devices, no hardware
#   ./setup.sh PROTOCOL    a real device on can0, starting from that example
#
# Running it again keeps the passwords and the configuration.
set -euo pipefail
cd "$(dirname "$0")"

choice=${1:-}
if [[ $choice != demo && ! -f ../examples/$choice.toml ]]; then
  echo "usage: ./setup.sh demo|$(basename -s .toml ../examples/*.toml | paste -sd '|')" >&2
  exit 2
fi

(umask 077 && touch .env)
for name in MQTT_{GATEWAY,OPERATOR,VIEWER,HOMEASSISTANT}_PASSWORD INFLUX_PASSWORD INFLUX_TOKEN GRAFANA_PASSWORD; do
  grep -q "^$name=." .env || echo "$name=$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')" >>.env
done
sed -i.old '/^COMPOSE_PROFILES=/d' .env && rm .env.old
if [[ $choice == demo ]]; then
  echo COMPOSE_PROFILES=demo >>.env
else
  echo COMPOSE_PROFILES=can >>.env
  if [[ ! -e config/gateway.toml ]]; then
    install -d -m 755 config
    install -m 644 "../examples/$choice.toml" config/gateway.toml
    [[ $choice != dbc ]] || install -m 644 ../examples/pack.dbc config/
  fi
fi
echo "Now run: docker compose up -d --build"
echo "Grafana will be on port 3000. Its user is admin, and its password is GRAFANA_PASSWORD in $PWD/.env."
