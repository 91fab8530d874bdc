//! What a file has besides its bytes, and its replacement must keep: mode, privileges and owner.

use std::ffi::CStr;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result, ensure};

const CAPABILITIES: &CStr = c"security.capability";
const ACCESS_LIST: &CStr = c"system.posix_acl_access";

/// The input file's mode, owner, capabilities and access list.
#[derive(Clone, Debug)]
pub struct Attributes {
    metadata: Metadata,
    capabilities: Option<Vec<u8>>,
    access_list: Option<Vec<u8>>,
}

impl Attributes {
    /// Reads those of an open file.
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self {
            metadata: file.metadata()?,
            capabilities: extended(file, CAPABILITIES),
            access_list: extended(file, ACCESS_LIST),
        })
    }

    /// Refuses a privileged program that would have to find the runtime through `$ORIGIN`.
    pub fn check_runtime_dir(&self, runtime_dir: Option<&Path>) -> Result<()> {
        let privilege = match self.metadata.mode() {
            mode if mode & libc::S_ISUID != 0 => "is setuid",
            mode if mode & libc::S_ISGID != 0 => "is setgid",
            _ if self.capabilities.is_some() => "has file capabilities",
            _ => return Ok(()),
        };
        ensure!(
            runtime_dir.is_some(),
            "the input {privilege}, so the loader will not look for the runtime in $ORIGIN; \
             give --runtime-dir a folder that only root can write"
        );
        Ok(())
    }

    /// Gives them to `file`, which will replace `old`. It must be complete, since writing
    /// takes privileges away again.
    pub(super) fn give_to(&self, file: &File, old: Option<&Metadata>) -> Result<()> {
        const WAY_OUT: &str = "run as root, or rewrite a plain copy and grant them afterwards";
        let model = &self.metadata;
        let keep_owner = || fchown(file, Some(model.uid()), Some(model.gid()));
        if model.mode() & (libc::S_ISUID | libc::S_ISGID) != 0 {
            keep_owner().with_context(|| {
                format!("the input's set-id bits need its owner and group; {WAY_OUT}")
            })?;
        } else if old.is_some_and(|old| (old.dev(), old.ino()) == (model.dev(), model.ino())) {
            // Only root can give a file away; anyone else becomes its owner, as with `strip`.
            let _ = keep_owner();
        }
        let mut mode = model.mode() & 0o7777;
        if let Some(list) = &self.access_list
            && set_extended(file, ACCESS_LIST, list).is_err()
        {
            // Beside a list, these bits are its upper bound and not the group's rights.
            mode &= !0o070 | (mode & 0o007) << 3;
        }
        file.set_permissions(Permissions::from_mode(mode))?;
        if let Some(capabilities) = &self.capabilities {
            set_extended(file, CAPABILITIES, capabilities)
                .with_context(|| format!("the input's capabilities cannot be kept; {WAY_OUT}"))?;
        }
        Ok(())
    }
}

fn extended(file: &File, name: &CStr) -> Option<Vec<u8>> {
    const LARGEST: usize = 1 << 16;
    let mut value = vec![0u8; LARGEST];
    // SAFETY: the name is terminated, and the buffer has the stated size.
    let size = unsafe {
        libc::fgetxattr(file.as_raw_fd(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
    };
    value.truncate(size.try_into().ok()?);
    Some(value)
}

fn set_extended(file: &File, name: &CStr, value: &[u8]) -> io::Result<()> {
    // SAFETY: the name is terminated, and the value has the stated size.
    let result = unsafe {
        libc::fsetxattr(file.as_raw_fd(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
