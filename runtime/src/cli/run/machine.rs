//! The memory that a run has from its machine.

use std::fs;
use std::path::Path;

/// The machine's, or the limit of the container or service if that is less.
pub fn memory_bytes() -> u64 {
    // SAFETY: sysconf only reads a setting.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES).saturating_mul(libc::sysconf(libc::_SC_PAGESIZE)) };
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit = group_limit("/sys/fs/cgroup".as_ref(), &groups);
    limit.into_iter().chain(u64::try_from(physical).ok().filter(|bytes| *bytes > 1)).min().unwrap_or(4 << 30)
}

/// The least limit of the process's control group and those above it, in either version of control groups.
fn group_limit(mount: &Path, groups: &str) -> Option<u64> {
    let files = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", group] => Some((mount.to_owned(), group, "memory.max")),
        [_, "memory", group] => Some((mount.join("memory"), group, "memory.limit_in_bytes")),
        _ => None,
    });
    let limits = files.flat_map(|(root, group, file)| {
        Path::new(group.trim_start_matches('/')).ancestors().map(move |group| root.join(group).join(file))
    });
    limits.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// Huge pages speed up a backfill, whose state only grows. On a topic they gain nothing, and each thread holds
/// megabytes that it hardly uses.
pub fn use_small_pages() {
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

#[test]
fn a_limit_counts_at_any_level_above_the_process() {
    let mount = tempfile::tempdir().unwrap();
    fs::create_dir_all(mount.path().join("system.slice/job.service")).unwrap();
    fs::create_dir(mount.path().join("memory")).unwrap();
    let set = |file: &str, limit: &str| fs::write(mount.path().join(file), limit).unwrap();
    let service = || group_limit(mount.path(), "0::/system.slice/job.service\n");

    set("system.slice/job.service/memory.max", "max\n");
    assert_eq!(service(), None);
    set("system.slice/memory.max", "900\n");
    assert_eq!(service(), Some(900));
    set("system.slice/job.service/memory.max", "500\n");
    assert_eq!(service(), Some(500));
    // A container may see only its own group, mounted as the root.
    set("memory/memory.limit_in_bytes", "700\n");
    assert_eq!(group_limit(mount.path(), "5:cpu:/other\n4:memory:/docker/abc\n"), Some(700));
}
