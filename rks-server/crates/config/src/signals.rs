//! Wake-up signals between the parts of one instance. Other instances' work is found by polling.

use tokio::sync::Notify;

#[derive(Default)]
pub struct Signals {
    /// The journal has a new row for the correlator.
    pub journalled: Notify,
    /// A pass has found missing events, which may need a retransmit request.
    pub gaps_opened: Notify,
}
