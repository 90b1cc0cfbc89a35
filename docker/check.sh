#!/usr/bin/env bash
# Build the Dockerfile and run the main job in it, with no Docker engine and no image registry:
# debootstrap stands in for the base image, and buildah runs each step in a chroot.
#
# Usage, as root with debootstrap and buildah installed:  docker/check.sh [FOLDER]
# FOLDER keeps the base system and the layers (about 3 GB), so a second run takes far less time.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=$(realpath -m "${1:-/var/tmp/fem-ks-docker}")
mounted=$folder/mounted
buildah=(buildah --root "$folder/storage" --runroot "$folder/run")
export BUILDAH_ISOLATION=chroot

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

make_base_image() {
    local container
    if [[ ! -e $folder/base/etc/debian_version || -e $folder/base/debootstrap ]]; then
        debootstrap --variant=minbase trixie "$folder/base"
    fi
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$folder/base" /
    if [[ -n ${PIP_CERT:-} ]]; then # the host's pip needs its own certificates, so this one will
        "${buildah[@]}" copy --quiet "$container" "$PIP_CERT" /etc/pip-certificates.crt
        "${buildah[@]}" config --env PIP_CERT=/etc/pip-certificates.crt "$container"
    fi
    "${buildah[@]}" config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --quiet --rm "$container" trixie
}

# in_container OPTION... -- COMMAND...: what `docker run --rm -v $mounted:/work` would do.
in_container() {
    local container options=() status=0
    while [[ $1 != -- ]]; do
        options+=("$1")
        shift
    done
    container=$("${buildah[@]}" from --pull-never fem-ks)
    "${buildah[@]}" run --volume "$mounted:/work" "${options[@]}" "$container" "$@" || status=$?
    "${buildah[@]}" rm "$container" >/dev/null
    return "$status"
}

# run_water NAME "OPTIONS" ARGUMENT...: a run into the mounted folder NAME, logged to NAME.log.
run_water() {
    local name=$1 options
    read -ra options <<<"$2"
    shift 2
    echo "== $name"
    in_container "${options[@]}" -- fem-ks scf water.xyz -o "$name" "$@" 2>&1 |
        tee "$mounted/$name.log"
}

mkdir -p "$folder"
"${buildah[@]}" inspect --type image trixie &>/dev/null || make_base_image
"${buildah[@]}" build --layers --pull-never --from trixie --tag fem-ks \
    --file "$checkout/docker/Dockerfile" "$checkout"
"${buildah[@]}" rmi --prune >/dev/null

entry_point=$("${buildah[@]}" inspect --type image --format '{{.OCIv1.Config.Entrypoint}}' fem-ks)
[[ $entry_point == "[fem-ks]" ]] || fail "the entry point is $entry_point"

rm -rf "$mounted"
install -d -m 777 "$mounted"
printf '3\nwater\nO 0 0 0.119\nH 0 0.763 -0.477\nH 0 -0.763 -0.477\n' >"$mounted/water.xyz"

run_water default ""
run_water other-user "--user 4321:4321"
run_water two-ranks "--user 4321:4321" -n 2
# What another processor meets: a read-only cache that has nothing for it.
mkdir -p "$folder/empty"
run_water cold-cache "--user 4321:4321 --volume $folder/empty:/opt/fem-ks/cache:ro" -n 2
in_container --user 4321:4321 -- fem-ks plot two-ranks

[[ $(stat -c %u "$mounted/default/result.json") == 1000 ]] || fail "the default user is not 1000"
[[ $(stat -c %u "$mounted/other-user/result.json") == 4321 ]] || fail "--user did not own the files"
if grep Compiling "$mounted"/{default,other-user,two-ranks}.log; then
    fail "the image lacks precompiled code"
fi
grep -q Compiling "$mounted/cold-cache.log" || fail "the cold cache was not cold"
compgen -G "$mounted/two-ranks/*.png" >/dev/null || fail "plot made no picture"

in_container -- python - <<'END' || fail "the runs do not agree"
import json, pathlib

results = [json.loads(path.read_text()) for path in pathlib.Path().glob("*/result.json")]
energies = [result["total_energy"] for result in results if result["converged"]]
print("Total energies (Ha):", *energies)
assert len(energies) == 4 and max(energies) - min(energies) < 1e-6
END
echo "The container passed all checks."
