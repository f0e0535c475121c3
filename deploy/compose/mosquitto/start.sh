#!/bin/sh
# Hash the passwords from the environment, and start the broker.
set -eu
umask 077
cat >/mosquitto/data/passwords <<USERS
gateway:${MQTT_GATEWAY_PASSWORD:?}
operator:${MQTT_OPERATOR_PASSWORD:?}
viewer:${MQTT_VIEWER_PASSWORD:?}
homeassistant:${MQTT_HOMEASSISTANT_PASSWORD:?}
USERS
# Mosquitto wants both files to be its own, and the configuration folder is read-only.
cp /mosquitto/config/acl /mosquitto/data/acl
chown "$(id -u):$(id -g)" /mosquitto/data/passwords
mosquitto_passwd -U /mosquitto/data/passwords
[ "$(id -u)" != 0 ] || chown -R mosquitto:mosquitto /mosquitto/data
exec mosquitto -c /mosquitto/config/mosquitto.conf
