//! Writes the sound inputs that the fuzzer starts from.

use std::{fs, io};

fn main() -> io::Result<()> {
    for (index, (target, bytes)) in knee::fuzz::seeds().into_iter().enumerate() {
        let folder = format!("{}/corpus/{target}", env!("CARGO_MANIFEST_DIR"));
        fs::create_dir_all(&folder)?;
        fs::write(format!("{folder}/seed-{index}"), bytes)?;
    }
    Ok(())
}
