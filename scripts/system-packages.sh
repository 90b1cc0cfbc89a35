#!/usr/bin/env bash
# Check for the C compiler and the system libraries that the wheels do not carry. As root on Debian
# or Ubuntu, install what is missing; otherwise print the command that does.
#
# Usage: system-packages.sh [PACKAGE...]    (Debian packages already known to be missing)
set -euo pipefail

# Library, and its Debian package. fem_ks/cli/probes.py names the same packages.
gmsh_libraries=(
    libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libgomp.so.1:libgomp1
    libXcursor.so.1:libxcursor1 libXft.so.2:libxft2 libXinerama.so.1:libxinerama1
)
rendering_libraries=(libEGL.so.1:libegl1)

# Print the packages of those libraries that the loader would not find.
find_missing() {
    local known entry folder
    known=$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p)
    for folder in $(tr : ' ' <<<"${LD_LIBRARY_PATH:-}"); do
        known+=$(ls "$folder" 2>/dev/null || true)
    done
    for entry in "$@"; do
        [[ $known == *"${entry%:*}"* ]] || echo "${entry#*:}"
    done
}

has_compiler() {
    local compiler
    read -ra compiler <<<"${CC:-cc}"
    echo '#include <math.h>' | "${compiler[@]}" -fsyntax-only -x c - 2>/dev/null
}

mapfile -t essential < <(find_missing "${gmsh_libraries[@]}")
essential+=("$@")
has_compiler || essential+=(gcc libc6-dev)

mapfile -t for_pictures < <(find_missing "${rendering_libraries[@]}")
((${#for_pictures[@]} == 0)) || for_pictures+=(libgl1-mesa-dri) # EGL's software driver

missing=("${essential[@]}" "${for_pictures[@]}")
((${#missing[@]})) || exit 0

if ((EUID == 0)) && command -v apt-get >/dev/null; then
    echo "Installing ${missing[*]}"
    # One unreachable third-party source fails the update, and need not stop the installation.
    apt-get update -qq || true
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
    exit
fi

cat >&2 <<END
System packages are missing. On Debian or Ubuntu, run

    sudo apt-get update && sudo apt-get install ${missing[*]}

Elsewhere, install or load their equivalents; docs/install.md lists the libraries.
END
((${#essential[@]} == 0)) || exit 2
echo "Going on: only the 3D pictures of fem-ks plot need these." >&2
