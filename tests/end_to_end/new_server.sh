# An administrator's first five minutes. Runs in private mount and pid namespaces, over
# throw-away overlays, so the machine's own files and NUT are never touched.
set -eux
work=$1 package=$2 port=$3 listen_port=$4
[ $$ = 1 ]

mkdir "$work/layers"
mount -t tmpfs tmpfs "$work/layers"
for folder in etc usr var; do
    layer=$work/layers/$folder
    mkdir -p "$layer/upper" "$layer/work"
    mount -t overlay overlay -o "lowerdir=/$folder,upperdir=$layer/upper,workdir=$layer/work" "/$folder"
done
mount -t tmpfs tmpfs /run
install -d -m 770 -g nut /run/nut
rm -f /etc/nut/* /etc/killpower
ln -sf true /usr/bin/wall
gpasswd -d nut dialout || true

wait_until() {
    for _ in $(seq 60); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.5
    done
    "$@"
}

dpkg -i "$package"
printf '#!/bin/sh\ntouch %s/halted\n' "$work" >"$work/poweroff"
chmod +x "$work/poweroff"
nutbridge setup "$port" --yes --start --listen-port "$listen_port" --shutdown-command "$work/poweroff"
wait_until nutbridge doctor
for breakage in "disable nut.target" "mask nut-monitor" "disable nut-server" "mask nut-driver@ups"; do
    systemctl $breakage
    nutbridge doctor | grep -E "^(FAIL|WARN) +services +${breakage#* }"
    systemctl unmask "${breakage#* }"
    systemctl enable nut.target nut-server
done

before=$(cat /run/nut/nutbridge-ups.pid)
dpkg -i "$package"
[ "$(cat /run/nut/nutbridge-ups.pid)" != "$before" ]
wait_until nutbridge doctor
ls -L /usr/libexec/nut/nutbridge /usr/share/nutbridge/nutbridge/data/mappings
nutbridge setup --yes | grep 'Nothing to change'
nutbridge status | grep 'on mains'
[ ! -e "$work/halted" ]

echo "ready for the outage"
wait_until test -e "$work/halted"
upsdrvctl stop
wait_until test ! -e /run/nut/nutbridge-ups.pid
sh /lib/systemd/system-shutdown/nutshutdown
nutbridge battery | grep 'outage.*yes'

printf '[far]\ndriver = nutbridge\nport = "socket://127.0.0.1:1"\n[usb]\ndriver = usbhid-ups\n' >>/etc/nut/ups.conf
units=/run/units
mkdir $units
export SYSTEMD_UNIT_PATH=$units:
/lib/systemd/system-generators/nutbridge-generator $units
[ "$(cd $units && echo */*)" = "nut-driver@far.service.d/nutbridge-network.conf \
nut-driver@far.service.d/nutbridge.conf nut-driver@ups.service.d/nutbridge.conf" ]
[ -z "$(systemd-analyze verify --man=no nut-driver@far.service 2>&1 | grep nutbridge || true)" ]
SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no nut-driver@far.service >"$work/unit" 2>&1
grep 'Environment: NUT_IGNORE_CHECKPROCNAME=true' "$work/unit"
grep 'After: network-online.target' "$work/unit"

dpkg -L nutbridge | grep man8/nutbridge.8.gz
dpkg -L nutbridge | grep nutbridge/copyright
dpkg --purge nutbridge
[ -z "$(find "$work/layers/usr/upper" /var/lib/nut -iname '*nutbridge*')" ]
