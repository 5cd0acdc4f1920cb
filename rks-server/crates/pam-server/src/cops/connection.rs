//! An established COPS connection. It gives each command a TransactionID, and matches the
//! responses.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use pam::cops::{Command, CommandType, Message};
use tokio::sync::oneshot;

use super::gate_report::GateReport;
use crate::transport::SendBuffer;

/// The most gates that one synchronization may report. That many take about 200 MB.
const MAX_SYNCH_REPORTS: usize = 4_000_000;

/// Dropping the connection fails every command that is waiting for a response.
pub(super) struct Connection {
    pub pep_id: String,
    pub version: (u16, u16),
    pub local_address: SocketAddr,
    /// Whether the policy server has acknowledged PDP-Config, and so can list its gates.
    pub can_synchronize: bool,
    send_buffer: Arc<SendBuffer>,
    /// The Client Handle from the policy server's Request.
    handle: Vec<u8>,
    has_sent_decision: bool,
    transactions: HashMap<u16, Transaction>,
    last_transaction_id: u16,
}

/// The last message of a transaction, and the Synch-Reports that came before it.
pub(super) type Response = (Command, Vec<GateReport>);

/// A command that has had no response. It is kept after its timeout, so that a late acknowledgement
/// can be recognized.
struct Transaction {
    reply: oneshot::Sender<Response>,
    subscriber: Option<IpAddr>,
    creates_gate: bool,
    reports: Vec<GateReport>,
}

impl Connection {
    pub fn new(
        send_buffer: Arc<SendBuffer>,
        local_address: SocketAddr,
        handle: Vec<u8>,
        pep_id: String,
        version: (u16, u16),
    ) -> Self {
        Self {
            pep_id,
            version,
            local_address,
            can_synchronize: false,
            send_buffer,
            handle,
            has_sent_decision: false,
            transactions: HashMap::new(),
            last_transaction_id: 0,
        }
    }

    /// Sends a command, whose response will go to `reply`. Returns the TransactionID, or `None` if
    /// every ID is in use.
    pub fn start_transaction(
        &mut self,
        mut command: Command,
        reply: oneshot::Sender<Response>,
    ) -> Option<u16> {
        let is_free = |id: &u16| {
            *id != 0 && self.transactions.get(id).is_none_or(|old| old.reply.is_closed())
        };
        let id =
            (1..=u16::MAX).map(|step| self.last_transaction_id.wrapping_add(step)).find(is_free)?;
        let transaction = Transaction {
            reply,
            subscriber: command.subscriber,
            creates_gate: command.kind == CommandType::SET && command.gate_id.is_none(),
            reports: Vec::new(),
        };
        self.transactions.insert(id, transaction);
        (self.last_transaction_id, command.transaction) = (id, id);
        self.send_decision(command);
        Some(id)
    }

    /// How many Synch-Reports a transaction has received so far.
    pub fn report_count(&self, transaction_id: u16) -> usize {
        self.transactions.get(&transaction_id).map_or(0, |transaction| transaction.reports.len())
    }

    /// Passes a response to its transaction. Returns false if it matches no transaction.
    pub fn deliver(&mut self, response: Command) -> bool {
        let has_same_subscriber = |transaction: &&mut Transaction| {
            transaction.subscriber.zip(response.subscriber).is_none_or(|(a, b)| a == b)
        };
        let id = response.transaction;
        let Some(transaction) = self.transactions.get_mut(&id).filter(has_same_subscriber) else {
            return false;
        };
        if response.kind == CommandType::SYNCH_REPORT {
            if transaction.reports.len() < MAX_SYNCH_REPORTS && !transaction.reply.is_closed() {
                transaction.reports.extend(GateReport::read(&response));
            }
        } else if let Some(transaction) = self.transactions.remove(&id)
            && let Err((late, _)) = transaction.reply.send((response, transaction.reports))
            && transaction.creates_gate
            && late.kind == CommandType::SET_ACK
        {
            // The AAR has already been refused, so the new gate belongs to no session.
            self.start_transaction(late.about_the_same(CommandType::DELETE), oneshot::channel().0);
        }
        true
    }

    /// Sends a command without tracking its response. Only the first Decision on a connection is
    /// solicited: it answers the policy server's Request.
    pub fn send_decision(&mut self, command: Command) {
        let is_solicited = !std::mem::replace(&mut self.has_sent_decision, true);
        let decision = Message::Decision {
            handle: self.handle.clone(),
            is_solicited,
            command: Box::new(command),
        };
        self.send_buffer.push(&decision.encode());
    }

    /// Sends a Msg-Receipt if the report asks for one (Multimedia clause 6.4.3.1).
    pub fn acknowledge(&mut self, report: &Command) {
        if report.receipt_key.is_some() {
            let mut receipt = Command::new(CommandType::MSG_RECEIPT);
            receipt.receipt_key = report.receipt_key;
            self.send_decision(receipt);
        }
    }
}
