//! `BINARY install DIR`: hands the static binary to another container through a shared volume.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::ExitCode;

use crate::{Program, random_hex};

/// Copies the running binary to `dir/<its name>` and reports the outcome.
pub fn install(program: Program, dir: &Path) -> ExitCode {
    let target = dir.join(program.name);
    // A rename replaces a copy that is running, and never shows half a file.
    let partial = dir.join(format!(".{}.{}", program.name, random_hex(4)));
    let result = fs::create_dir_all(dir)
        .and_then(|()| copy_self(&partial))
        .and_then(|()| fs::rename(&partial, &target));
    match result {
        Ok(()) => {
            eprintln!("installed {}", target.display());
            if !cfg!(target_feature = "crt-static") {
                eprintln!(
                    "this build is not static, so other images may not run it; use make dist"
                );
            }
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = fs::remove_file(&partial);
            eprintln!("installing {}: {error}; mount a writable volume there", target.display());
            ExitCode::FAILURE
        }
    }
}

fn copy_self(to: &Path) -> io::Result<()> {
    let mut copy = File::create_new(to)?;
    io::copy(&mut File::open("/proc/self/exe")?, &mut copy)?;
    copy.set_permissions(Permissions::from_mode(0o755))
}
