//! Keeps the fuzz targets working between runs of `make fuzz`.

#[test]
fn every_seed_is_accepted_and_passes_its_checks() -> std::io::Result<()> {
    assert!(std::process::Command::new(env!("CARGO_BIN_EXE_outrigger-fuzz")).status()?.success());
    Ok(())
}
