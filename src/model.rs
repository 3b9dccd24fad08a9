//! Plain types and rules, with no input or output.

pub mod budgets;
pub mod currency;
pub mod edition;
pub mod event;
pub mod event_path;
pub mod expression;
pub mod finding;
pub mod identity;
pub mod json_template;
pub mod message;
pub mod queue;
pub mod reference;
pub mod request;
pub mod role;
pub mod routing;
pub mod search;
pub mod selection;
pub mod topic;
pub mod trace;
pub mod vocabulary;
