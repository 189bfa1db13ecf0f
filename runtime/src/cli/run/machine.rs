//! Finds out how much memory a run may use, and tunes how it gets that memory.

use std::ffi::{c_int, c_long};
use std::fs;
use std::path::Path;

// This links the library that has the functions below.
use mimalloc as _;

/// The number of mimalloc's option `purge_delay`, for which its crate has no name.
const PURGE_DELAY_OPTION: c_int = 15;
const PURGE_DELAY_MILLIS: c_long = 300;

unsafe extern "C" {
    safe fn mi_option_set_default(option: c_int, value: c_long);
    #[cfg(test)]
    safe fn mi_option_get(option: c_int) -> c_long;
}

/// The machine's physical memory or the cgroup's limit, whichever is less. If neither is known, 4 GiB is assumed.
pub fn memory_bytes() -> u64 {
    // SAFETY: sysconf only reads a setting.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES).saturating_mul(libc::sysconf(libc::_SC_PAGESIZE)) };
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit = cgroup_limit("/sys/fs/cgroup".as_ref(), &groups);
    // sysconf returns -1 on failure, so two failures multiply to 1.
    let physical = u64::try_from(physical).ok().filter(|bytes| *bytes > 1);
    [limit, physical].into_iter().flatten().min().unwrap_or(4 << 30)
}

/// The lowest memory limit of the process's cgroup and its ancestors, under cgroup v1 or v2. `groups` is the content
/// of `/proc/self/cgroup`.
fn cgroup_limit(mount: &Path, groups: &str) -> Option<u64> {
    let mut limit_files = Vec::new();
    for line in groups.lines() {
        let (root, group, file) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (mount.to_owned(), group, "memory.max"),
            [_, "memory", group] => (mount.join("memory"), group, "memory.limit_in_bytes"),
            _ => continue,
        };
        for ancestor in Path::new(group.trim_start_matches('/')).ancestors() {
            limit_files.push(root.join(ancestor).join(file));
        }
    }
    limit_files.iter().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// Has the allocator give free memory back to the system sooner than its default of a second, in which a busy pipeline
/// frees tens of megabytes. With a much shorter delay, the same pages would be faulted in again and again.
///
/// A backfill does without this, because each huge page that it took back would have to be zeroed.
pub fn return_memory_promptly() {
    mi_option_set_default(PURGE_DELAY_OPTION, PURGE_DELAY_MILLIS);
}

/// No other option of mimalloc has this default.
#[test]
fn the_option_is_the_purge_delay() {
    assert_eq!(mi_option_get(PURGE_DELAY_OPTION), 1000);
}

#[test]
fn a_limit_counts_at_any_level_above_the_process() {
    let mount = tempfile::tempdir().unwrap();
    fs::create_dir_all(mount.path().join("system.slice/job.service")).unwrap();
    fs::create_dir(mount.path().join("memory")).unwrap();
    let set = |file: &str, limit: &str| fs::write(mount.path().join(file), limit).unwrap();
    let service = || cgroup_limit(mount.path(), "0::/system.slice/job.service\n");

    set("system.slice/job.service/memory.max", "max\n");
    assert_eq!(service(), None);
    set("system.slice/memory.max", "900\n");
    assert_eq!(service(), Some(900));
    set("system.slice/job.service/memory.max", "500\n");
    assert_eq!(service(), Some(500));
    // A container may see only its own group, mounted as the root.
    set("memory/memory.limit_in_bytes", "700\n");
    assert_eq!(cgroup_limit(mount.path(), "5:cpu:/other\n4:memory:/docker/abc\n"), Some(700));
}
