//! How a push stands on cell broadcast, controller by controller and cell by cell.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::proto::cbs::{Broadcast, Phase};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct BroadcastView {
    pub(crate) message_id: u16,
    pub(crate) serial: u16,
    pub(crate) pages: usize,
    /// What is wrong with the channel's links now; what such a controller last said may be stale.
    pub(crate) trouble: Option<String>,
    pub(crate) controllers: Vec<ControllerView>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct ControllerView {
    pub(crate) name: String,
    pub(crate) state: Phase,
    pub(crate) cells: Vec<CellView>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct CellView {
    pub(crate) cell: String,
    pub(crate) failure: Option<String>,
    /// As of the controller's last answer.
    pub(crate) broadcasts: Option<u16>,
}

impl From<Broadcast> for BroadcastView {
    fn from(Broadcast { message, standings, .. }: Broadcast) -> Self {
        let controllers = standings.into_iter().map(|(name, standing)| {
            let cells = standing.cells.iter().map(|report| CellView {
                cell: report.cell.to_string(),
                failure: report.fault.map(|cause| cause.to_string()),
                broadcasts: report.broadcasts,
            });
            ControllerView { name, state: standing.phase, cells: cells.collect() }
        });
        Self {
            message_id: message.id.0,
            serial: message.serial.0,
            pages: message.pages.len(),
            trouble: None,
            controllers: controllers.collect(),
        }
    }
}
