//! Delivers a batch to a folder or an FTP server. The batch file goes first and its control file
//! second. Each is written under a temporary name and then renamed, so billing never sees a partial
//! file.

use std::fs::File;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use config::durable;
use config::export::{Destination, FtpServer};
use store::batches::Totals;
use suppaftp::types::FileType;
use suppaftp::{FtpError, Mode, RustlsConnector, RustlsFtpStream};

const NAME_TAKEN: &str = "another file has its name; was the database restored?";
const FTP_TIMEOUT: Duration = Duration::from_secs(30);

/// Delivers one batch, and returns the path or URL of its file.
pub(crate) fn deliver(
    destination: &Destination,
    totals: &Totals,
    content: impl Iterator<Item = Result<Vec<u8>>>,
) -> Result<String> {
    let control_name = format!("{}.control.json", totals.file);
    let control = std::iter::once(Ok((serde_json::to_string_pretty(totals)? + "\n").into_bytes()));
    match destination {
        Destination::Folder(folder) => {
            let path = folder.join(&totals.file);
            let put = || -> Result<()> {
                durable::create_folder(folder, 0o777)?;
                ensure!(
                    !path.try_exists()? || durable::sha256(File::open(&path)?)? == totals.sha256,
                    NAME_TAKEN
                );
                write_file(folder, &totals.file, content)?;
                write_file(folder, &control_name, control)
            };
            put().with_context(|| format!("cannot write {}", path.display()))?;
            Ok(path.display().to_string())
        }
        Destination::Ftp(server) => {
            let url = format!("{}/{}", server.url, totals.file);
            let put = || -> Result<()> {
                let mut session = log_in(server)?;
                // Servers report a missing file and an unsupported SIZE command in many different
                // ways, so any error is treated as a missing file.
                let size = session.size(&totals.file).ok();
                ensure!(size.is_none_or(|size| size as i64 == totals.bytes), NAME_TAKEN);
                upload(&mut session, &totals.file, content)?;
                upload(&mut session, &control_name, control)?;
                let _ = session.quit();
                Ok(())
            };
            put().with_context(|| format!("cannot upload {url}"))?;
            Ok(url)
        }
    }
}

fn write_file(
    folder: &Path,
    name: &str,
    mut content: impl Iterator<Item = Result<Vec<u8>>>,
) -> Result<()> {
    durable::write_file(folder, name, 0o666, |file| {
        content.try_for_each(|chunk| Ok(file.write_all(&chunk?)?))
    })
}

fn upload(
    session: &mut RustlsFtpStream,
    name: &str,
    mut content: impl Iterator<Item = Result<Vec<u8>>>,
) -> Result<()> {
    let temporary_name = format!("{name}.part");
    let mut transfer = session.put_with_stream(&temporary_name)?;
    content.try_for_each(|chunk| anyhow::Ok(transfer.write_all(&chunk?)?))?;
    transfer.finish()?;
    // Some servers refuse to rename over an existing file, which an earlier attempt may have left.
    if let Err(error) = session.rename(temporary_name.as_str(), name) {
        session.rm(name).map_err(|_| error)?;
        session.rename(temporary_name.as_str(), name)?;
    }
    Ok(())
}

fn log_in(server: &FtpServer) -> Result<RustlsFtpStream> {
    let mut attempts = (server.host.as_str(), server.port).to_socket_addrs()?.map(connect);
    let first = attempts.next().context("the host has no address")?;
    let control = first.or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error)))?;
    let peer = control.peer_addr()?;
    // The data connection goes to the control connection's peer, whatever address PASV returns.
    let mut session =
        RustlsFtpStream::connect_with_stream(control)?.passive_stream_builder(move |named| {
            connect(SocketAddr::new(peer.ip(), named.port())).map_err(FtpError::ConnectionError)
        });
    if let Some(tls) = &server.tls {
        session = session.into_secure(RustlsConnector::from(tls.clone()), &server.host)?;
    }
    session.login(server.user.as_str(), server.password.expose())?;
    session.set_mode(if peer.is_ipv6() { Mode::ExtendedPassive } else { Mode::Passive });
    session.transfer_type(FileType::Binary)?;
    if !server.folder.is_empty() {
        session.cwd(&server.folder)?;
    }
    Ok(session)
}

fn connect(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&address, FTP_TIMEOUT)?;
    stream.set_read_timeout(Some(FTP_TIMEOUT))?;
    stream.set_write_timeout(Some(FTP_TIMEOUT))?;
    Ok(stream)
}
