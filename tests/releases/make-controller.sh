#!/bin/sh
# Writes what a release's controller stores, for tests/tests/lab/released_stores.rs. Run it once for each release, as root:
#
#     tests/releases/make-controller.sh path/to/that/southd-controller tests/releases/VERSION/controller
#
# It needs curl, openssl, etcd and etcdctl, and runs in a network namespace of its own. It writes:
#
#     secret.key               the key that all of them are encrypted with; it protects nothing real
#     store.redb.gz            the embedded store
#     backup.jsonl             a backup of that
#     etcd.txt.gz              the store in etcd: a line with each key, and then one with its value
#     embedded.jsonl, etcd.jsonl   the release's own answers to a GET of each type, on each store
set -eu
if [ -z "${IN_NAMESPACE:-}" ]; then
    IN_NAMESPACE=1 exec unshare --net "$0" "$@"
fi
ip link set lo up
mkdir -p "$2"
binary=$(realpath "$1") out=$(realpath "$2") goal=$(realpath "$(dirname "$0")/controller-goal.json")
work=$(mktemp -d) controller='' etcd=''
trap 'kill $controller $etcd 2>/dev/null || true; rm -rf "$work"' EXIT
cd "$work"

await() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    echo "timed out: $*" >&2
    exit 1
}

call() {
    path=$1
    shift
    curl --silent --show-error --fail --noproxy '*' --cacert operator/ca.pem --cert operator/cert.pem --key operator/key.pem \
        "$@" "https://127.0.0.1:8443/networking/v1/$path"
}

put() {
    call "$1" --request "${3:-PUT}" --header "x-ms-client-request-id: $1" --data-binary "$2" >/dev/null
}

shows() {
    call "$1" | grep -q "$2"
}

start() {
    "$binary" run --tls-dir pki --backup-dir backups "$@" &
    controller=$!
    await call discovery
}

stop() {
    kill "$controller"
    wait "$controller"
}

# Gives a store some of all that it can hold. The first argument names the answers, and the others are the store's flags.
fill() {
    answers=$out/$1.jsonl
    shift
    start "$@"
    "$binary" apply --tls-dir operator "$goal" >/dev/null
    # Secrets, a child with an etag of its own, an answer that is kept for a retry, and what is allocated.
    put credentials/login '{"properties":{"type":"usernamePassword","userName":"u","value":"hunter1"}}'
    put loadBalancerMuxes/m1 '{"properties":{"routerConfiguration":{"peerRouterConfigurations":[{"routerName":"tor",
        "routerIPAddress":"192.0.2.1","peerASN":65000,"localIPAddress":"192.0.2.21","password":"hunter2"}]}}}' PATCH
    put virtualNetworks/red/subnets/db '{"tags":{"written":"alone"}}' PATCH
    put servers/h3 '{}'
    put networkInterfaces/learned '{"properties":{"ipConfigurations":[{"resourceId":"ip",
        "properties":{"subnet":{"resourceRef":"/virtualNetworks/red/subnets/web"}}}]}}'
    # A change that etcd holds in parts, and a deletion.
    put accessControlLists/large "{\"tags\":{\"filler\":\"$(printf '%070000d' 0)\"},\"properties\":{}}"
    call accessControlLists/large --request DELETE
    # What is learned from a host: its address, a NIC's place, and a meter.
    {
        echo '{"type":"hello","node":"/servers/h3","versions":[1],"release":"","facts":{"addresses":["192.0.2.13/24"],"ports":{"learned":true}}}'
        echo '{"type":"egress","meters":{"m":{"network":"/virtualNetworks/red","subnet":"web","billed":900,"unbilled":70}}}'
        await shows networkInterfaces/learned /servers/h3
        sleep 1
    } | openssl s_client -connect 127.0.0.1:7640 -CAfile h3/ca.pem -cert h3/cert.pem -key h3/key.pem >/dev/null 2>&1
    await shows virtualNetworks/red '"billedEgressBytes":900'
    stop
    start "$@"
    for type in $("$binary" status --tls-dir operator | grep '^/' | cut -d/ -f2 | uniq); do
        call "$type"
        echo
    done >"$answers"
}

"$binary" pki init --dir pki --name 127.0.0.1 >/dev/null
"$binary" pki issue --dir pki --out operator --operator lab >/dev/null
"$binary" pki issue --dir pki --out h3 --node /servers/h3 >/dev/null
cp pki/secret.key "$out"

fill embedded --state-dir store
put networkControllerBackup/a '{"properties":{"backupPath":"a"}}'
stop
cp backups/a/backup.jsonl "$out"
gzip -9 --no-name <store/store.redb >"$out/store.redb.gz"

etcd --data-dir etcd --logger=zap --log-level=error &
etcd=$!
await etcdctl endpoint health
fill etcd --etcd http://127.0.0.1:2379
stop
etcdctl get --prefix /southd/ | gzip -9 --no-name >"$out/etcd.txt.gz"
chmod 644 "$out"/*
