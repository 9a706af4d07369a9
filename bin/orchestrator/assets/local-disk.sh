#!/bin/sh
# Mounts an EC2 instance's first local NVMe drive: `local-disk.sh FOLDER`. cloud-init runs it at
# every boot, because the drive comes back blank after a stop. Without a drive, FOLDER is not made.
set -eu

drive=$(lsblk --nodeps --noheadings --paths --output NAME,MODEL |
    awk '/Amazon EC2 NVMe Instance Storage/ { print $1; exit }')
[ -n "$drive" ] || exit 0
blkid "$drive" >/dev/null || mkfs.ext4 -q -E nodiscard "$drive"
mkdir -p "$1"
if ! mount -o noatime "$drive" "$1"; then
    rmdir "$1"
    exit 1
fi
chmod 1777 "$1"
