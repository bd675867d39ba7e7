//! How much memory another process could still take: the host's, or less within a container's limit.

use std::fs;
use std::path::Path;

/// The names under which each version of cgroups gives the limit, the use, and the cache that can be dropped.
struct CgroupFiles {
    mount: &'static str,
    controller: &'static str,
    limit: &'static str,
    usage: &'static str,
    cache: [&'static str; 2],
}

const CGROUPS: [CgroupFiles; 2] = [
    CgroupFiles {
        mount: "sys/fs/cgroup",
        controller: "",
        limit: "memory.max",
        usage: "memory.current",
        cache: ["active_file", "inactive_file"],
    },
    CgroupFiles {
        mount: "sys/fs/cgroup/memory",
        controller: "memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        cache: ["total_active_file", "total_inactive_file"],
    },
];

/// `None` if the system does not say.
pub fn free() -> Option<u64> {
    free_under(Path::new("/"))
}

fn free_under(root: &Path) -> Option<u64> {
    let read = |path: &str| fs::read_to_string(root.join(path)).unwrap_or_default();
    let mut limits = Vec::from_iter(number_after(&read("proc/meminfo"), "MemAvailable:").map(|kib| kib << 10));
    for line in read("proc/self/cgroup").lines() {
        let [_, controller, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        for files in CGROUPS.iter().filter(|files| files.controller == controller) {
            // Each group above has its own limit, and a container sees its own group as the top one.
            let groups = Path::new(group.trim_start_matches('/')).ancestors();
            limits.extend(groups.filter_map(|group| files.room(&root.join(files.mount).join(group))));
        }
    }
    limits.into_iter().min()
}

impl CgroupFiles {
    fn room(&self, group: &Path) -> Option<u64> {
        let number = |name| fs::read_to_string(group.join(name)).ok()?.trim().parse::<u64>().ok();
        let (limit, usage) = (number(self.limit)?, number(self.usage)?);
        let statistics = fs::read_to_string(group.join("memory.stat")).ok()?;
        let cache: u64 = self.cache.iter().filter_map(|name| number_after(&statistics, name)).sum();
        Some(limit.saturating_sub(usage.saturating_sub(cache)))
    }
}

fn number_after(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| words.next().filter(|first| *first == name).and(words.next())?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_counts_and_cache_does_not() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        };
        assert_eq!(free_under(root.path()), None);
        write("proc/meminfo", "MemTotal: 9000 kB\nMemAvailable: 8 kB\n");
        write("proc/self/cgroup", "0::/pod/container\n");
        write("sys/fs/cgroup/pod/container/memory.max", "max\n");
        assert_eq!(free_under(root.path()), Some(8192));
        write("sys/fs/cgroup/pod/memory.max", "5000\n");
        write("sys/fs/cgroup/pod/memory.current", "4000\n");
        write("sys/fs/cgroup/pod/memory.stat", "anon 3000\ninactive_file 700\nactive_file 300\n");
        assert_eq!(free_under(root.path()), Some(2000));
    }
}
