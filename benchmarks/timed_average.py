"""Times one average, on whichever release is on the path: AGENTS SCHEDULE SIZE REPEATS [narrow]."""

import sys

import processes

if __name__ == "__main__":
    count, schedule, size, repeats, *is_narrow = sys.argv[1:]
    arguments = int(size), int(repeats), 3, True, processes.NARROW if is_narrow else {}
    reports = processes.cluster(
        int(count), {"protocol": {"schedule": schedule}}, processes.averages, *arguments
    )
    print(processes.seconds_each(reports, int(repeats)))
