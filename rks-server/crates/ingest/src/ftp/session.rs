//! The relay: it does TLS and the data connections itself, and passes the rest to libunftp.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::backend::Visit;
use super::data::{self, Route};
use super::engine::{Engine, Reply};
use super::{Server, Stream};

const MAX_LINE: u64 = 1024;
const LOGIN_DEADLINE: Duration = Duration::from_secs(30);
const IDLE_DEADLINE: Duration = Duration::from_secs(300);

struct Session {
    client: BufReader<Box<dyn Stream>>,
    engine: Engine,
    visit: Visit,
    local: IpAddr,
    tls: Option<TlsAcceptor>,
    is_secure: bool,
    protects_data: bool,
    route: Option<Route>,
}

pub(super) async fn run(client: TcpStream, server: Arc<Server>) -> Result<()> {
    let settings = server.settings.borrow().clone();
    let ftp = settings.ftp.clone().context("FTP has been switched off")?;
    let (local, peer) =
        (client.local_addr()?.ip().to_canonical(), client.peer_addr()?.ip().to_canonical());
    client.set_nodelay(true)?;
    let visit = Visit::new(server, ftp, peer);
    let (engine, greeting) = Engine::start(visit.clone()).await?;
    let mut session = Session {
        client: BufReader::new(Box::new(client)),
        engine,
        visit,
        local,
        tls: settings.ftp_tls.clone(),
        is_secure: false,
        protects_data: false,
        route: None,
    };
    session.send(greeting).await?;

    let log_in_by = Instant::now() + LOGIN_DEADLINE;
    loop {
        let deadline =
            if session.is_logged_in() { Instant::now() + IDLE_DEADLINE } else { log_in_by };
        let mut line = Vec::new();
        let mut limited = (&mut session.client).take(MAX_LINE);
        let read = timeout_at(deadline, limited.read_until(b'\n', &mut line)).await;
        let reply = match read {
            Ok(Ok(0) | Err(_)) => return Ok(()),
            Ok(Ok(_)) if line.ends_with(b"\n") => session.obey(&clean(&line)).await?,
            Ok(Ok(_)) => Some(Reply::new(421, "The command is too long")),
            Err(_) => Some(Reply::new(421, "The session has been idle too long")),
        };
        let Some(reply) = reply else { continue };
        let is_last = [221, 421].contains(&reply.code());
        session.send(reply).await?;
        if is_last {
            return Ok(session.client.shutdown().await?);
        }
    }
}

/// Telnet's signals may come before a command, and a name may be in any encoding.
fn clean(line: &[u8]) -> String {
    let line = &line[line.iter().take_while(|byte| **byte >= 0xf0).count()..];
    let line =
        line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line));
    em_codec::escape(line).into_owned()
}

impl Session {
    /// Gives the final reply, unless it has been sent.
    async fn obey(&mut self, line: &str) -> Result<Option<Reply>> {
        let (verb, argument) = line.split_once(' ').unwrap_or((line, ""));
        let (verb, option) = (verb.to_ascii_uppercase(), argument.trim().to_ascii_uppercase());
        let requires_tls = self.visit.ftp.require_tls;
        Ok(Some(match verb.as_str() {
            "AUTH" if self.tls.is_none() => Reply::new(502, "TLS is not set up here"),
            "AUTH" if self.is_secure || !option.starts_with("TLS") => {
                Reply::new(504, "Only AUTH TLS, and only once")
            }
            "AUTH" => return self.secure().await.map(|()| None),
            "PBSZ" | "PROT" if !self.is_secure => Reply::new(503, "Send AUTH TLS first"),
            "PBSZ" => Reply::new(200, "PBSZ=0"),
            "PROT" if option == "P" || (option == "C" && !requires_tls) => {
                self.protects_data = option == "P";
                Reply::new(200, "Protection is set")
            }
            "PROT" | "CCC" => Reply::new(534, "That protection is not allowed here"),
            "FEAT" => self.features(),
            "USER" | "PASS" if requires_tls && !self.is_secure => {
                Reply::new(534, "TLS is required; send AUTH TLS")
            }
            "PASV" | "EPSV" | "PORT" | "EPRT" if !self.is_logged_in() => {
                Reply::new(530, "Log in first")
            }
            "EPSV" if option == "ALL" => Reply::new(200, "EPSV ALL is noted"),
            "PASV" | "EPSV" => self.passive(verb == "EPSV").await,
            "PORT" => self.active(data::parse_port(argument)),
            "EPRT" => self.active(data::parse_eprt(argument)),
            "STOR" | "STOU" | "APPE" => self.transfer(line, true).await?,
            "LIST" | "NLST" | "MLSD" | "RETR" => self.transfer(line, false).await?,
            _ => {
                if verb == "TYPE" {
                    self.visit.state().is_ascii_mode = option.starts_with('A');
                }
                let reply = timeout(IDLE_DEADLINE, self.engine.ask(line)).await??;
                self.explained(reply)
            }
        }))
    }

    fn is_logged_in(&self) -> bool {
        self.visit.state().user.is_some()
    }

    async fn send(&mut self, reply: Reply) -> Result<()> {
        timeout(IDLE_DEADLINE, async {
            self.client.write_all(reply.0.as_bytes()).await?;
            Ok(self.client.flush().await?)
        })
        .await?
    }

    fn explained(&self, reply: Reply) -> Reply {
        let words = self.visit.state().words.take();
        words.map(|words| Reply::new(reply.code(), &words)).unwrap_or(reply)
    }

    /// Whatever was sent in the clear after the command is dropped with the buffer.
    async fn secure(&mut self) -> Result<()> {
        self.send(Reply::new(234, "Start TLS")).await?;
        let plain =
            std::mem::replace(&mut self.client, BufReader::new(Box::new(tokio::io::empty())))
                .into_inner();
        let secured =
            timeout(LOGIN_DEADLINE, self.tls.as_ref().context("no TLS")?.accept(plain)).await??;
        self.client = BufReader::new(Box::new(secured));
        self.is_secure = true;
        Ok(())
    }

    fn features(&self) -> Reply {
        let tls = if self.tls.is_some() { " AUTH TLS\r\n PBSZ\r\n PROT\r\n" } else { "" };
        Reply(format!(
            "211-Features\r\n{tls} EPRT\r\n EPSV\r\n MDTM\r\n PASV\r\n SIZE\r\n UTF8\r\n211 End\r\n"
        ))
    }

    async fn passive(&mut self, is_extended: bool) -> Reply {
        // The port of an earlier PASV is free again.
        self.route = None;
        let announced = self.visit.ftp.passive_address.map_or(self.local, IpAddr::from);
        let Some((route, port)) = Route::listen(self.local, self.visit.ftp.passive_ports()).await
        else {
            return Reply::new(425, "No passive port is free");
        };
        self.route = Some(route);
        match announced {
            _ if is_extended => {
                Reply::new(229, &format!("Entering Extended Passive Mode (|||{port}|)"))
            }
            IpAddr::V4(address) if self.local.is_ipv4() => {
                let ([a, b, c, d], [high, low]) = (address.octets(), port.to_be_bytes());
                Reply::new(227, &format!("Entering Passive Mode ({a},{b},{c},{d},{high},{low})"))
            }
            _ => Reply::new(425, "PASV cannot name an IPv6 address; use EPSV"),
        }
    }

    /// RFC 2577 section 3: anything more would let a user probe other hosts and services.
    fn active(&mut self, address: Option<SocketAddr>) -> Reply {
        match address {
            None => Reply::new(501, "That is not an address"),
            Some(address) if address.ip() != self.visit.peer || address.port() < 1024 => {
                Reply::new(
                    504,
                    "The data connection must go to your own address, and to a port from 1024 up",
                )
            }
            Some(address) => {
                self.route = Some(Route::Active(address));
                Reply::new(200, "The address is noted")
            }
        }
    }

    async fn transfer(&mut self, line: &str, is_upload: bool) -> Result<Reply> {
        let route = self.route.take();
        if !self.is_logged_in() {
            return Ok(Reply::new(530, "Log in first"));
        }
        if self.visit.ftp.require_tls && !self.protects_data {
            return Ok(Reply::new(521, "Send PROT P first"));
        }
        let Some(route) = route else {
            return Ok(Reply::new(425, "Send PASV, EPSV or PORT first"));
        };
        let inner = self.engine.open_data().await?;
        let opening = self.engine.ask(line).await?;
        if opening.code() >= 200 {
            return Ok(opening);
        }
        self.send(opening).await?;
        let tls = self.tls.as_ref().filter(|_| self.protects_data);
        let carry = async {
            let outer = route.open(self.local, self.visit.peer, tls).await?;
            if is_upload {
                data::upload(outer, inner).await
            } else {
                data::download(inner, outer).await
            }
            Ok(())
        };
        let (carried, closing) = tokio::join!(carry, self.engine.reply());
        let closing = self.explained(closing?);
        Ok(carried.err().unwrap_or(closing))
    }
}
