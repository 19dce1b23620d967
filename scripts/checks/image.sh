#!/usr/bin/env bash
# Build docker/Dockerfile with buildah, and run its command to a report. It needs no Docker engine
# and no registry: Debian's own Python stands in for the base image. Run it as root, with the
# packages buildah and debootstrap. Arguments go to `buildah build`.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/../.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf --one-file-system "$scratch"' EXIT
cd "$scratch"
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs "$@"; }

base="$(buildah from scratch)"
debootstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates \
  bookworm "$(buildah mount "$base")" >/dev/null
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$base"
buildah commit --quiet --rm "$base" stand-in

# The least helpful clone: its files are closed to other users, and git prefers Windows line ends.
(umask 027 && git clone --quiet --config core.autocrlf=true "$checkout" clone)
buildah build --from localhost/stand-in --file clone/docker/Dockerfile --tag aisle "$@" clone

container="$(buildah from aisle)"
read -ra command <<<"$(buildah inspect --format \
  '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$container")"
buildah run "$container" -- "${command[@]}"
[ "$(stat -c %u "$(buildah mount "$container")/opt/aisle/report/index.html")" = 1000 ]
echo "The image builds, and its command leaves a report as user 1000."
