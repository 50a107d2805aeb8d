#!/bin/bash
# with_cluster.sh COMMAND [ARGUMENT...]: run a command beside a SLURM cluster of one node.
#
# It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. The daemons, the
# command and its jobs live in a network namespace of their own, with nothing but loopback, so they
# reach nobody and nobody reaches them. The status is 77 if this machine does not allow that.
set -euo pipefail

unavailable() { echo "No SLURM cluster here: $1" >&2; exit 77; }

if [ "${1:-}" != --inside ]; then
    for program in slurmctld slurmd sbatch munged mungekey unshare ip; do
        command -v "$program" >/dev/null || unavailable "$program is not installed"
    done
    [ "$(id -u)" = 0 ] || unavailable "the daemons need root"
    unshare --net true || unavailable "network namespaces are refused"
    exec unshare --net bash "$0" --inside "$@"
fi
shift
[ "$(ip -o link show up | wc -l)" = 0 ] || unavailable "this is no fresh network namespace"

ip link set lo up
# The resolver takes a machine with only 127.0.0.1 for one without IPv4, and SLURM then gives up.
ip address add 127.0.1.1/8 dev lo

home=$(mktemp -d -t nirb-slurm-XXXXXX)
chmod go+rx "$home" # munged insists that its socket can be reached
node=$(hostname -s)
daemons=()

# until_true TRIES COMMAND...: five tries a second.
until_true() {
    for ((try = $1; try > 0; try--)); do
        "${@:2}" && return
        sleep 0.2
    done
    return 1
}
node_is_idle() { [ "$(timeout 5 sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }
queue_is_empty() { [ -z "$(timeout 5 squeue --noheader 2>/dev/null)" ]; }
start() {
    "$@" >"$home/$1.log" 2>&1 &
    daemons=("$!" "${daemons[@]}")
}
finish() {
    set +e
    timeout 10 scancel --partition=compute && until_true 100 queue_is_empty
    for daemon in "${daemons[@]}"; do
        kill "$daemon" && wait "$daemon"
    done
    rm -rf "$home"
}

export SLURM_CONF=$home/slurm.conf
mkdir "$home"/{controller,node}
cat >"$SLURM_CONF" <<END
ClusterName=nirb
SlurmUser=root
SlurmctldHost=$node(127.0.0.1)
SlurmctldPidFile=$home/slurmctld.pid
StateSaveLocation=$home/controller
SlurmdPidFile=$home/slurmd.pid
SlurmdSpoolDir=$home/node
AuthInfo=socket=$home/socket
MailProg=/bin/true
# No cgroups, and the node as it is described here, so that a container will do.
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
# Two jobs share the node.
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=compute Nodes=$node Default=YES State=UP
END
trap finish EXIT

mungekey --create --keyfile="$home/key"
start munged --foreground --key-file="$home/key" --socket="$home/socket" \
    --pid-file="$home/munged.pid" --seed-file="$home/seed"
until_true 50 test -S "$home/socket" || { cat "$home"/*.log >&2; exit 1; }
start slurmctld -D
start slurmd -D
until_true 100 node_is_idle || { tail -n 20 "$home"/*.log >&2; exit 1; }

NIRB_TEST_SLURM=1 "$@"
