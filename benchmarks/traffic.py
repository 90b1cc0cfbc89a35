"""Count what each rank of a run sends, and measure its memory and its work outside MPI.

A library that is preloaded stands between MPI and all its callers, PETSc, DOLFINx and MUMPS among
them, by MPI's profiling interface. It is written from the prototypes in ``mpi.h``.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from runners import ENVIRONMENT, measure, with_projectors

from fem_ks.runtime.launch import choose_waiting, find_mpirun

COUNTERS = ("waiting", "messages", "message_bytes", "collectives", "collective_bytes")
# What a call counts for, by its name less any "I" (nonblocking) and "_c" (large counts).
ACTIONS = {
    "[bsr]?send|sendrecv_replace": "send_to(dest, count * width(datatype))",
    "sendrecv": "send_to(dest, sendcount * width(sendtype))",
    "[bsr]?send_init": "prepare(request, dest, count * width(datatype))",
    "recv_init": "prepare(request, MPI_PROC_NULL, 0)",
    "start": "start(request)",
    "startall": "for (int i = 0; i < count; i++) start(array_of_requests + i)",
    "alltoallv": "join(comm, 0); SEND_TO_EACH(ranks(comm))",
    "neighbor_alltoallv": "SEND_TO_EACH(neighbours(comm))",
    "neighbor_alltoall": "for (int i = neighbours(comm); i--;) "
    "send_to(i, sendcount * width(sendtype))",
    "alltoall": "join(comm, ranks(comm) * recvcount * width(recvtype))",
    "allreduce|reduce|bcast|(ex)?scan": "join(comm, count * width(datatype))",
    "reduce_scatter_block": "join(comm, ranks(comm) * recvcount * width(datatype))",
    "reduce_scatter": "for (int i = ranks(comm); i--;) sum += recvcounts[i]; "
    "join(comm, sum * width(datatype))",
    "allgather": "join(comm, ranks(comm) * recvcount * width(recvtype))",
    "allgatherv": "for (int i = ranks(comm); i--;) sum += recvcounts[i]; "
    "join(comm, sum * width(recvtype))",
    "gatherv?": "join(comm, sendbuf == MPI_IN_PLACE ? 0 : sendcount * width(sendtype))",
    "scatterv?": "join(comm, recvbuf == MPI_IN_PLACE ? 0 : recvcount * width(recvtype))",
    "barrier|comm_(dup|split|split_type|create)": "join(comm, 0)",
    "m?recv|m?probe|(wait|test)(all|any|some)?|dist_graph_create(_adjacent)?": "",
}
PRELUDE = r"""
#include <mpi.h>
#include <time.h>

struct { double waiting, messages, message_bytes, collectives, collective_bytes; } traffic;
static struct { MPI_Request request; int dest; double bytes; } prepared[1 << 16];
static int n_prepared;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}
static double width(MPI_Datatype type) { int n; PMPI_Type_size(type, &n); return n; }
static int ranks(MPI_Comm comm) { int n; PMPI_Comm_size(comm, &n); return n; }
static int neighbours(MPI_Comm comm) {
    int in, out, weighted;
    PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
    return out;
}
static void send_to(int dest, double bytes) {
    if (dest != MPI_PROC_NULL) traffic.messages++, traffic.message_bytes += bytes;
}
static void join(MPI_Comm comm, double bytes) {
    if (ranks(comm) > 1) traffic.collectives++, traffic.collective_bytes += bytes;
}
static int find(MPI_Request *request) {
    int i = 0;
    while (i < n_prepared && prepared[i].request != *request) i++;
    return i;
}
static void prepare(MPI_Request *request, int dest, double bytes) {
    int i = find(request);
    n_prepared += i == n_prepared;
    prepared[i].request = *request, prepared[i].dest = dest, prepared[i].bytes = bytes;
}
static void start(MPI_Request *request) {
    int i = find(request);
    if (i < n_prepared) send_to(prepared[i].dest, prepared[i].bytes);
}
#define SEND_TO_EACH(n) for (int i = ranks(comm) > 1 ? n : 0; i--;) \
    if (sendcounts[i]) send_to(i, sendcounts[i] * width(sendtype))
"""
WRAPPER = """
int {name}({parameters}) {{
    double before = now(), sum = 0;
    int result = P{name}({arguments});
    {action};
    traffic.waiting += now() - before;
    return result;
}}
"""
# The command, on one rank. Its start-up ends once the solver's modules are loaded.
RANK_SCRIPT = f"""
import atexit, ctypes, json, re, time
from pathlib import Path
from mpi4py import MPI
import fem_ks.jobs.api
from fem_ks.cli.main import main

def read():
    counts = (ctypes.c_double * {len(COUNTERS)}).in_dll(ctypes.CDLL(None), "traffic")
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
    return dict(zip({COUNTERS}, counts), cpu=time.thread_time(), memory=peak)

first, path = read(), Path(f"{{MPI.COMM_WORLD.rank}}.json")
atexit.register(lambda: path.write_text(json.dumps([first, read()])))
main()
"""


def build_counter(folder):
    """Compile the library with the compiler of this installation's MPI, and give its path."""
    mpicc, library = Path(find_mpirun()).with_name("mpicc"), Path(folder, "traffic.so")
    header = subprocess.check_output([mpicc, "-E", "-x", "c", "-"], input=PRELUDE, text=True)
    source = PRELUDE
    for name, parameters in dict(re.findall(r"\bint (MPI_\w+)\(([^)]*)\)", header)).items():
        for pattern, action in ACTIONS.items():
            if re.fullmatch(f"mpi_i?({pattern})(_c)?", name.lower()):
                arguments = ", ".join(re.findall(r"(\w+)(?:\[\])?\s*(?:,|$)", parameters))
                source += WRAPPER.format(
                    name=name, parameters=parameters, arguments=arguments, action=action
                )
    command = [mpicc, "-O2", "-shared", "-fPIC", "-o", library, "-x", "c", "-"]
    subprocess.run(command, input=source, text=True, check=True)
    return library


def count_run(atoms, *options, ranks):
    """Run ``fem-ks scf``, and give its result and each rank's figures, less its start-up's.

    They are `COUNTERS`, ``work`` in seconds of CPU outside MPI, and the peak ``memory`` in bytes;
    ``start_memory`` is the start-up's.
    """
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(Path(folder, "in.xyz"))
        preload = ["env", f"LD_PRELOAD={build_counter(folder)}"]
        command = [find_mpirun(), "-n", str(ranks), *preload, sys.executable, "-c", RANK_SCRIPT]
        words = ["scf", "in.xyz", "--json", *map(str, with_projectors(options))]
        output, *_ = measure([*command, *words], folder, ENVIRONMENT | choose_waiting(ranks))
        readings = [json.loads(Path(folder, f"{rank}.json").read_text()) for rank in range(ranks)]
    figures = [{name: last[name] - first[name] for name in last} for first, last in readings]
    for each, (first, _) in zip(figures, readings, strict=True):
        each |= {"work": each.pop("cpu") - each["waiting"], "start_memory": first["memory"]}
    return json.loads(output), figures
