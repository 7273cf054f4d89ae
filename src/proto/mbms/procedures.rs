//! The associated procedure description: where and when to repair and to report (TS 26.346 §9.5.1).

use std::time::Duration;

use super::{EXTENSION, SCHEMA_VERSION_NAMESPACE};
use crate::proto::limits;
use crate::proto::units::keywords;
use crate::proto::xml::{Node, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/mbms-associated-procedure-description+xml";

keywords! {
    ReportType, "a type of report" {
        /// The files that were received, after repair.
        RAck = "RAck",
        /// Those received before repair, with statistics.
        StaR = "StaR",
        /// The same, and the failures.
        StaRAll = "StaR-all",
        /// Statistics, and no file.
        StaROnly = "StaR-only",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Procedure {
    /// A client waits this long after a delivery has ended, and then a random part of `spread`.
    pub(crate) offset: Duration,
    pub(crate) spread: Duration,
    pub(crate) servers: Vec<String>,
}

impl Procedure {
    /// `chance` is uniform from 0 to 1.
    pub(crate) fn back_off(&self, chance: f64) -> Duration {
        self.offset + self.spread.mul_f64(chance)
    }

    fn write(&self, xml: &mut Writer) {
        xml.attribute("offsetTime", self.offset.as_secs());
        xml.attribute("randomTimePeriod", self.spread.as_secs());
        for server in &self.servers {
            xml.leaf("serviceURI", server);
        }
        xml.end();
    }

    fn read(node: &Node) -> Result<Self, XmlError> {
        let seconds = |name| Ok(Duration::from_secs(node.value::<u32>(name)?.unwrap_or(0).into()));
        Ok(Self {
            offset: seconds("offsetTime")?,
            spread: seconds("randomTimePeriod")?,
            servers: limits::SERVERS
                .first(node.all("serviceURI"))
                .map(|uri| uri.text.clone())
                .collect(),
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Reporting {
    pub(crate) procedure: Procedure,
    pub(crate) kind: ReportType,
    /// The share of clients that send statistical reports, from 0 to 100.
    pub(crate) sample: f64,
}

/// Ours: where a member asks what has been sent, and how often.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CatchUp {
    pub(crate) uri: String,
    pub(crate) interval: Duration,
}

impl CatchUp {
    /// The header of an answer that gives the `after` of the next request.
    pub(crate) const NEXT: &str = "pushcast-next";
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Procedures {
    pub(crate) repair: Option<Procedure>,
    pub(crate) reports: Option<Reporting>,
    pub(crate) catch_up: Option<CatchUp>,
}

impl Procedures {
    pub(crate) fn write(&self) -> String {
        let mut xml = Writer::new("associatedProcedureDescription");
        xml.attribute("xmlns", "urn:3gpp:metadata:2005:MBMS:associatedProcedure")
            .attribute("xmlns:sv", SCHEMA_VERSION_NAMESPACE)
            .attribute("xmlns:pc", EXTENSION);
        if let Some(repair) = &self.repair {
            repair.write(xml.start("postFileRepair"));
        }
        if let Some(Reporting { procedure, kind, sample }) = &self.reports {
            xml.start("postReceptionReport").attribute("reportType", kind);
            xml.optional("samplePercentage", Some(sample).filter(|&&sample| sample < 100.0));
            procedure.write(xml.attribute("forceTimeIndependence", true));
        }
        xml.leaf("sv:schemaVersion", 2).leaf("sv:delimiter", 0);
        if let Some(CatchUp { uri, interval }) = &self.catch_up {
            xml.start("pc:catchUp").attribute("intervalMs", interval.as_millis()).text(uri);
        }
        xml.finish()
    }

    pub(crate) fn read(document: &[u8]) -> Result<Self, XmlError> {
        let root = Node::read_as("associatedProcedureDescription", document)?;
        let reporting = |node: &Node| {
            Ok(Reporting {
                procedure: Procedure::read(node)?,
                // The schema leaves room for types to come.
                kind: node.value("reportType").ok().flatten().unwrap_or(ReportType::RAck),
                sample: node.value("samplePercentage")?.unwrap_or(100.0),
            })
        };
        let catch_up = |node: &Node| {
            let millis = node.value::<u32>("intervalMs")?.unwrap_or(60_000).max(100);
            Ok(CatchUp { uri: node.text.clone(), interval: Duration::from_millis(millis.into()) })
        };
        Ok(Self {
            repair: root.child("postFileRepair").map(Procedure::read).transpose()?,
            reports: root.child("postReceptionReport").map(reporting).transpose()?,
            catch_up: root.child("catchUp").map(catch_up).transpose()?,
        })
    }
}
