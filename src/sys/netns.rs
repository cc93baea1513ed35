//! Network namespaces: making them, naming them as `ip netns` does, and working inside them.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::Once;

use anyhow::{Context, Result, anyhow, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::statfs::{NSFS_MAGIC, fstatfs};

use super::netlink::{IfIndex, Netlink};
use super::{privilege, thread};

const NAMES: &str = "/run/netns";
const SYSCTLS: &str = "/proc/sys/net";
const OWN: &str = "/proc/thread-self/ns/net";
/// The loopback's alias in a namespace that knee named. It outlives a daemon that was killed, and
/// tells the next one that the namespace is its to remove.
const MADE_BY_KNEE: &str = "made by knee";
/// The alias in one that has no name.
const PRIVATE_TO_KNEE: &str = "a host of knee's";
/// An abstract socket in a named namespace, which its owner holds for as long as it lives.
const OWNER_SOCKET: &str = "knee-owner";

// NS_GET_USERNS.
nix::ioctl_none!(owner_of, 0xb7, 1);

#[derive(Debug)]
pub struct Namespace {
    file: File,
    /// The device and inode that tell it from every other.
    identity: (u64, u64),
    /// Set if this process is to remove the namespace's name.
    name: Option<OwnedName>,
}

#[derive(Debug)]
struct OwnedName {
    path: PathBuf,
    _claim: UnixDatagram,
}

impl Namespace {
    pub fn current() -> Result<Self> {
        Self::open(Path::new(OWN))
    }

    pub fn open(path: &Path) -> Result<Self> {
        Self::try_open(path)?
            .with_context(|| format!("there is no namespace at {}", path.display()))
    }

    /// A new namespace with its loopback up. It has no name, and ends with its last user.
    pub fn anonymous() -> Result<Self> {
        thread::run_apart(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(|error| explain("create a namespace", error))?;
            let netlink = Netlink::open()?;
            netlink.bring_up(IfIndex::LOOPBACK).map_err(|error| match error.kind() {
                ErrorKind::PermissionDenied => anyhow!(
                    "cannot set a namespace up: {}",
                    privilege::how_to_get(caps::Capability::CAP_NET_ADMIN)
                ),
                _ => anyhow!("cannot bring the loopback up: {error}"),
            })?;
            netlink.set_alias(IfIndex::LOOPBACK, PRIVATE_TO_KNEE)?;
            Self::current()
        })
    }

    /// Joins the namespace of this name, or creates it.
    pub fn named(name: &str) -> Result<Self> {
        let path = Self::path_of(name);
        if let Some(mut existing) = Self::try_open(&path)? {
            let alias = existing.run(|| Ok(Netlink::open()?.alias(IfIndex::LOOPBACK)?))?;
            if alias.as_deref() == Some(MADE_BY_KNEE) {
                existing.name = existing.claim(path).ok();
            }
            return Ok(existing);
        }
        let mut created = Self::anonymous()?;
        created.run(|| Ok(Netlink::open()?.set_alias(IfIndex::LOOPBACK, MADE_BY_KNEE)?))?;
        created.name = Some(created.claim(path.clone())?);
        bind_name(&created.path(), &path).with_context(|| {
            format!(
                "cannot mount {}; naming a namespace needs root, and a writable /run",
                path.display()
            )
        })?;
        Ok(created)
    }

    /// Moves this process, which must have one thread, into the namespace of a descriptor. If it
    /// lacks the privilege, it first joins the user namespace that owns that one.
    pub fn enter(namespace: BorrowedFd<'_>) -> Result<()> {
        let enter = || setns(namespace, CloneFlags::CLONE_NEWNET);
        if enter() == Err(Errno::EPERM)
            && owner(namespace).and_then(|owner| setns(owner, CloneFlags::CLONE_NEWUSER)).is_ok()
        {
            privilege::pass_on()?;
        }
        enter().map_err(|error| explain("enter the namespace", error))
    }

    /// Whether it belongs to a user namespace other than this process's.
    pub fn has_other_owner(&self) -> bool {
        let own = Path::new("/proc/self/ns/user").metadata();
        let theirs = owner(self.as_fd()).map(|owner| File::from(owner).metadata());
        matches!((own, theirs), (Ok(own), Ok(Ok(theirs))) if own.ino() != theirs.ino())
    }

    /// Whether knee created the namespace under a name, and will remove it.
    pub fn is_owned(&self) -> bool {
        self.name.is_some()
    }

    /// Whether any knee made it, so that its settings are knee's to change.
    pub fn is_knees(netlink: &Netlink) -> bool {
        let alias = netlink.alias(IfIndex::LOOPBACK).ok().flatten();
        matches!(alias.as_deref(), Some(MADE_BY_KNEE | PRIVATE_TO_KNEE))
    }

    /// Whether this process has the privilege to add devices to it.
    pub fn may_be_changed(&self) -> bool {
        thread::run_apart(|| Ok(setns(&self.file, CloneFlags::CLONE_NEWNET)?)).is_ok()
    }

    /// Where `ip netns` keeps the namespace of this name.
    pub fn path_of(name: &str) -> PathBuf {
        Path::new(NAMES).join(name)
    }

    pub fn has_ipv6(&self) -> Result<bool> {
        let is_absent = |error: &anyhow::Error| {
            error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::NotFound)
        };
        match self.sysctl("ipv6/conf/default/disable_ipv6") {
            Err(error) if is_absent(&error) => Ok(false),
            value => Ok(value.context("cannot tell whether there is IPv6")? == "0"),
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.identity == other.identity
    }

    /// Whether a path that led to the namespace now leads to nothing, or to something else.
    pub fn has_left(&self, path: &Path) -> bool {
        match path.metadata() {
            Ok(found) => (found.dev(), found.ino()) != self.identity,
            // The link of a process that is ending gives either of the last two.
            Err(error) => matches!(
                Errno::from_raw(error.raw_os_error().unwrap_or(0)),
                Errno::ENOENT | Errno::ESRCH | Errno::EACCES
            ),
        }
    }

    /// A path by which this process can open the namespace again.
    fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }

    /// Runs `work` inside the namespace. Sockets and devices that it opens stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        // Entering even one's own namespace takes a privilege.
        if self.is_same(&Self::current()?) {
            return work();
        }
        self.run_apart(work)
    }

    /// As [`Self::run`], but always on a thread of its own, which `work` may change for good.
    pub fn run_apart<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        thread::run_apart(|| {
            if !self.is_same(&Self::current()?) {
                setns(&self.file, CloneFlags::CLONE_NEWNET)
                    .map_err(|error| explain("enter the namespace", error))?;
            }
            work()
        })
    }

    /// A kernel parameter, given by its path under `/proc/sys/net`.
    pub fn sysctl(&self, name: &str) -> Result<String> {
        self.run(|| Ok(fs::read_to_string(Path::new(SYSCTLS).join(name))?.trim().into()))
    }

    pub fn set_sysctl(&self, name: &str, value: &str) -> Result<()> {
        self.run(|| Ok(fs::write(Path::new(SYSCTLS).join(name), value)?))
            .with_context(|| format!("cannot set net.{}", name.replace('/', ".")))
    }

    /// Sets whether TCP asks for ECN. Where `/proc/sys` is read-only, as in Docker, it will not.
    pub fn ask_for_ecn(&self, asks: bool) {
        static WARNING: Once = Once::new();
        if let Err(error) = self.set_sysctl("ipv4/tcp_ecn", if asks { "1" } else { "0" })
            && asks
        {
            WARNING.call_once(|| log::warn!("{error:#}, so TCP will not ask for ECN"));
        }
    }

    /// `None` if nothing is there, or only the empty file on which a name was once mounted.
    fn try_open(path: &Path) -> Result<Option<Self>> {
        // Without blocking, in case the path is a pipe.
        let file = match File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error)
                if error.kind() == ErrorKind::PermissionDenied
                    && path.starts_with("/proc")
                    && privilege::has_given_up(caps::Capability::CAP_SYS_PTRACE) =>
            {
                bail!(
                    "cannot open {}: knee gave up CAP_SYS_PTRACE, since none of its ports was in a \
                     process's namespace when it started. Restart it",
                    path.display()
                )
            }
            result => result.with_context(|| format!("cannot open {}", path.display()))?,
        };
        if fstatfs(&file)?.filesystem_type() == NSFS_MAGIC {
            let found = file.metadata()?;
            return Ok(Some(Self { file, identity: (found.dev(), found.ino()), name: None }));
        }
        match file.metadata()? {
            found if found.is_file() && found.len() == 0 => Ok(None),
            _ => bail!("{} is not a namespace", path.display()),
        }
    }

    fn claim(&self, path: PathBuf) -> Result<OwnedName> {
        let claim = self
            .run(|| Ok(UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(OWNER_SOCKET)?)?))?;
        Ok(OwnedName { path, _claim: claim })
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let Some(OwnedName { path, .. }) = &self.name else {
            return;
        };
        // Someone may have deleted the name since, and given it to a namespace of their own.
        match Self::try_open(path) {
            Ok(Some(found)) if found.is_same(self) => {
                let unmounted = umount2(path, MntFlags::MNT_DETACH).map_err(io::Error::from);
                if let Err(error) = unmounted.and_then(|()| fs::remove_file(path)) {
                    log::warn!("cannot remove {}: {error}", path.display());
                }
            }
            _ => {}
        }
    }
}

fn owner(namespace: BorrowedFd<'_>) -> nix::Result<OwnedFd> {
    // SAFETY: the request takes no argument, and gives a new descriptor that nobody else owns.
    unsafe { owner_of(namespace.as_raw_fd()).map(|owner| OwnedFd::from_raw_fd(owner)) }
}

/// Mounts a namespace on a name. The folder is made a shared mount first, as `ip netns` makes it,
/// so that the name appears and disappears in every mount namespace.
fn bind_name(namespace: &Path, name: &Path) -> io::Result<()> {
    let mount_at = |source: &Path, target: &Path, flags| {
        mount(Some(source), target, None::<&str>, flags, None::<&str>)
    };
    let folder = Path::new(NAMES);
    fs::create_dir_all(folder)?;
    let share = || mount_at(folder, folder, MsFlags::MS_SHARED | MsFlags::MS_REC);
    if share() == Err(Errno::EINVAL) {
        mount_at(folder, folder, MsFlags::MS_BIND | MsFlags::MS_REC)?;
        share()?;
    }
    File::create(name)?;
    mount_at(namespace, name, MsFlags::MS_BIND).map_err(|error| {
        let _ = fs::remove_file(name);
        error.into()
    })
}

fn explain(action: &str, error: Errno) -> anyhow::Error {
    match error {
        Errno::EPERM => {
            anyhow!("cannot {action}: {}", privilege::how_to_get(caps::Capability::CAP_SYS_ADMIN))
        }
        Errno::EINVAL => anyhow!("cannot {action}: it is not a network namespace"),
        _ => anyhow!("cannot {action}: {}", error.desc()),
    }
}
