//! A view of the file system that fits the calling thread's network namespace, and news of mounts.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

const NONE: Option<&str> = None;

/// Gives the calling thread mounts of its own, in which `/sys` lists its own network devices.
pub fn show_own_devices() -> nix::Result<()> {
    const DEVICES: &str = "/sys/class/net";
    unshare(CloneFlags::CLONE_NEWNS)?;
    keep_private(Path::new("/sys"))?;
    // Only the two folders are replaced, so that cgroups and whatever else is mounted there stay.
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    let mount_sysfs = |flags| mount(Some("sysfs"), DEVICES, Some("sysfs"), flags, NONE);
    match mount_sysfs(flags).or_else(|_| mount_sysfs(flags | MsFlags::MS_RDONLY)) {
        // This namespace's own is there already.
        Err(Errno::EBUSY) => return Ok(()),
        mounted => mounted?,
    }
    for folder in ["devices/virtual/net", "class/net"] {
        bind(&Path::new(DEVICES).join(folder), &Path::new("/sys").join(folder))?;
    }
    Ok(())
}

/// Gives the calling thread mounts of its own, in which `file` stands in for `target`.
pub fn overlay(file: &Path, target: &Path) -> nix::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    keep_private(Path::new("/"))?;
    bind(file, target)
}

/// Stops what is mounted below a mount point from appearing in other namespaces.
fn keep_private(mount_point: &Path) -> nix::Result<()> {
    mount(NONE, mount_point, NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)
}

fn bind(source: &Path, target: &Path) -> nix::Result<()> {
    mount(Some(source), target, NONE, MsFlags::MS_BIND, NONE)
}

/// It has urgent data once for each change to this process's mounts.
pub struct MountWatch(File);

impl MountWatch {
    pub fn open() -> std::io::Result<Self> {
        File::open("/proc/self/mounts").map(Self)
    }
}

impl AsFd for MountWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
