#!/bin/sh
# All that the orchestrator does on a machine: `agent.sh FOLDER VERB [ARGUMENT...]`.
#
# FOLDER is the testbed's own, below the home folder unless it is absolute. The file `tag` in it
# marks the machine as part of the testbed. Every verb can be repeated after a lost connection.
set -eu
umask 077

readonly STOP_SECONDS=30
readonly CURL_SECONDS=10
readonly APT_SECONDS=300

fail() {
    echo "$*" >&2
    exit 1
}

# Installs the Debian package $1 unless a program of that name exists.
need() {
    command -v "$1" >/dev/null && return
    # A machine that has just booted may be upgrading itself, and holding the locks.
    as_root apt-get update -qq >&2 || true
    as_root apt-get install -y -qq -o DPkg::Lock::Timeout=$APT_SECONDS "$1" >&2 ||
        fail "$1 is missing, and apt-get could not install it"
}

as_root() {
    set -- env DEBIAN_FRONTEND=noninteractive "$@"
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo -n "$@"; fi
}

# The id of a live process, with its boot and start time: ids alone are reused.
identify() {
    stat=$(cat "/proc/$1/stat" 2>/dev/null) || return 0
    echo "${stat##*) }" |
        awk -v id="$1 $(cat /proc/sys/kernel/random/boot_id)" '$1 != "Z" { print id, $20 }'
}

is_running() {
    record=$(cat "run/$1.pid" 2>/dev/null) && [ -n "$record" ] &&
        [ "$(identify "${record%% *}")" = "$record" ]
}

# Sends the process $1 the signal $2, and SIGKILL if that is not enough.
end() {
    signal=$2 tenths=0
    while is_running "$1"; do
        [ $tenths -lt $((20 * STOP_SECONDS)) ] || fail "$1 does not end"
        [ $((tenths % (10 * STOP_SECONDS))) -ne 0 ] || kill -s "$signal" "${record%% *}" || true
        signal=KILL tenths=$((tenths + 1))
        sleep 0.1
    done
}

end_all() {
    for file in run/*.pid; do
        end "$(basename "$file" .pid)" TERM
    done
}

# Keeps `hammerhead.new` as the build named $1, if it runs here.
adopt() {
    chmod 700 hammerhead.new
    ./hammerhead.new --version >/dev/null || fail "the binary does not run on this machine"
    rm -f build
    mv hammerhead.new hammerhead
    echo "$1" >build
}

folder=$1 verb=$2
shift 2
cd "$HOME"
case $verb in
tag)
    [ -e "$folder/tag" ] || [ -z "$(ls -A "$folder" 2>/dev/null)" ] ||
        fail "$folder holds files that are not this testbed's"
    mkdir -p "$folder"
    echo running >"$folder/tag"
    exit
    ;;
state)
    if [ -e "$folder/tag" ]; then cat "$folder/tag"; else echo untagged; fi
    exit
    ;;
destroy) [ -e "$folder/tag" ] || exit 0 ;;
esac
[ -e "$folder/tag" ] || fail "this machine is not part of the testbed"
cd "$folder"
PATH=$PATH:$HOME/.cargo/bin:$PWD/prometheus/usr/bin

case $verb in
stop)
    end_all
    echo stopped >tag
    ;;
destroy)
    end_all
    # The tag goes last, so that an interrupted removal can be finished.
    find . -mindepth 1 ! -path ./tag -delete
    rm tag
    rmdir "$(pwd -P)"
    ;;
reset)
    end_all
    need curl
    rm -rf run
    mkdir run
    ;;
installed) cat build 2>/dev/null || true ;;
upload) # NAME BYTES, and the binary on standard input
    cat >hammerhead.new
    [ "$(wc -c <hammerhead.new)" -eq "$2" ] || fail "the upload was cut short"
    adopt "$1"
    ;;
compile) # URL COMMIT
    need git
    need make
    command -v cargo >/dev/null || need rustup
    cargo --version >/dev/null 2>&1 || rustup default stable >&2
    # A build whose connection was lost may still be going.
    exec 9>compile.lock
    flock 9
    git init --quiet source
    git -C source fetch --quiet --force --prune -- "$1" '+refs/heads/*:refs/remotes/origin/*' \
        '+refs/tags/*:refs/tags/*'
    commit=$(git -C source rev-parse --quiet --verify "refs/remotes/origin/$2^{commit}" ||
        git -C source rev-parse --quiet --verify --end-of-options "$2^{commit}") ||
        fail "the repository has no branch, tag or commit $2"
    if [ "$(cat build 2>/dev/null)" != "$commit" ]; then
        git -C source checkout --quiet --force --detach "$commit"
        make -C source build >compile.log 2>&1 || fail "make build failed: $(tail -n 20 compile.log)"
        cp source/target/release/hammerhead hammerhead.new
        adopt "$commit"
    fi
    cat build
    ;;
install-prometheus)
    # Unpacked, not installed: the package would start a service that listens on every interface.
    if ! command -v prometheus >/dev/null; then
        as_root apt-get update -qq >&2 || true
        (cd run && apt-get download -qq prometheus >&2)
        dpkg-deb --extract run/prometheus_*.deb run/unpacked
        mv run/unpacked prometheus
    fi
    ;;
keygen) # FLAG...; prints the public member file
    rm -rf run/node
    ./hammerhead keygen --dir run/node "$@" >/dev/null
    cat run/node/member.toml
    ;;
place-data) # DISK; prints `local` if that is mounted, and the node's data now goes there
    [ -d "$1" ] || exit 0
    data=$1/$(basename "$PWD")
    rm -rf "$data" run/node/data
    mkdir "$data"
    ln -s "$data" run/node/data
    echo local
    ;;
genesis) # FLAG..., and the member files on standard input, each after a line `#member`
    rm -rf run/genesis
    mkdir run/genesis
    awk '/^#member$/ { close(file); file = sprintf("run/genesis/%04d.member", ++n) } { print >file }'
    ./hammerhead genesis --dir run/genesis "$@" --members run/genesis/*.member >/dev/null
    cat run/genesis/committee.toml
    ;;
put) cat >"run/$1" ;;
get) tail -c "$2" "run/$1" ;; # FILE BYTES
http) curl --silent --show-error --fail --globoff --noproxy '*' --max-time $CURL_SECONDS "$@" ;;
spawn) # NAME PROGRAM [ARGUMENT...]
    name=$1
    shift
    if [ ! -e "run/$name.pid" ]; then
        setsid "$@" </dev/null >"run/$name.out" 2>"run/$name.log" &
        identify $! >"run/$name.pid"
    fi
    ;;
running) if is_running "$1"; then echo yes; else echo no; fi ;;
end) end "$1" "$2" ;;
*) fail "unknown verb $verb" ;;
esac
