//! Writes the seeds into `FOLDER/TARGET/`.

fn main() -> std::io::Result<()> {
    let folder = std::path::PathBuf::from(std::env::args_os().nth(1).expect("usage: seed FOLDER"));
    for (index, (target, bytes)) in fuzz::seeds().into_iter().enumerate() {
        std::fs::create_dir_all(folder.join(target))?;
        std::fs::write(folder.join(target).join(format!("seed-{index}")), bytes)?;
    }
    Ok(())
}
