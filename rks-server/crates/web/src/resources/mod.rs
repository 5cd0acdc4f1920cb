//! The data that both the API and the console present: how it is looked up, and its JSON form.

pub(crate) mod calls;
pub(crate) mod elements;
pub(crate) mod event;
pub(crate) mod pam;
