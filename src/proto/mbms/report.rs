//! Reception reports (TS 26.346 §9.4.6, §9.5.3).

use crate::proto::flute::fdt::{self, File, Md5};
use crate::proto::mime::{self, Headers, Part};
use crate::proto::xml::{Boolean, Node, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/mbms-reception-report+xml";

/// What a client says of one file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FileReport {
    pub(crate) uri: String,
    pub(crate) md5: Option<Md5>,
    /// Ours, as in the FDT.
    pub(crate) push_id: Option<String>,
    pub(crate) received: bool,
    /// For blocks that failed, the symbols that came and those that the block has. We only write it.
    pub(crate) failed_blocks: Vec<(u32, u32)>,
}

impl FileReport {
    pub(crate) fn new(file: &File, received: bool) -> Self {
        let (uri, push_id) = (file.location.clone(), file.push_id.clone());
        Self { uri, md5: file.md5, push_id, received, failed_blocks: Vec::new() }
    }

    fn read(node: &Node) -> Result<Self, XmlError> {
        let md5 = node.get("Content-MD5").map(|text| {
            fdt::read_md5(text)
                .ok_or_else(|| XmlError::new("a Content-MD5 is not 16 bytes in base64"))
        });
        Ok(Self {
            uri: node.text.clone(),
            md5: md5.transpose()?,
            push_id: node.get_in(fdt::EXTENSION, "Push-ID").map(String::from),
            received: node.value("receptionSuccess")?.is_none_or(|Boolean(is)| is),
            failed_blocks: Vec::new(),
        })
    }

    fn write(&self, xml: &mut Writer) {
        let list = |pick: fn(&(u32, u32)) -> u32| {
            let numbers: Vec<_> = self.failed_blocks.iter().map(|b| pick(b).to_string()).collect();
            (!numbers.is_empty()).then(|| numbers.join(" "))
        };
        xml.optional("receptionSuccess", (!self.received).then_some(false))
            .optional("Content-MD5", self.md5.map(fdt::show_md5))
            .optional("receivedSymbolsForFailedBlocks", list(|block| block.0))
            .optional("totalSymbolsForFailedBlocks", list(|block| block.1))
            .optional("pc:Push-ID", self.push_id.as_ref())
            .text(&self.uri)
            .end();
    }
}

/// How many objects the broadcast alone brought, and how many it did not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Statistics {
    pub(crate) received: u32,
    pub(crate) lost: u32,
}

/// One client's acknowledgement, or one statistical report.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Report {
    pub(crate) client_id: Option<String>,
    pub(crate) files: Vec<FileReport>,
    pub(crate) statistics: Option<Statistics>,
}

impl Report {
    /// A report with a failure or with statistics is a StaR, and any other a RAck.
    /// `session` is the source address, a colon and the TSI.
    pub(crate) fn write(&self, service: Option<&str>, session: &str) -> String {
        let mut xml = Writer::new("receptionReport");
        xml.attribute("xmlns", "urn:3gpp:metadata:2008:MBMS:receptionreport");
        xml.attribute("xmlns:pc", fdt::EXTENSION);
        if self.statistics.is_none() && self.files.iter().all(|file| file.received) {
            xml.start("receptionAcknowledgement");
            for file in &self.files {
                xml.start("fileURI").optional("clientId", self.client_id.as_ref());
                file.write(xml.attribute("sessionId", session));
            }
            return xml.finish();
        }
        xml.start("statisticalReport").attribute("sessionType", "download");
        xml.optional("serviceId", service).optional("clientId", self.client_id.as_ref());
        self.files.iter().for_each(|file| file.write(xml.start("fileURI")));
        if let Some(Statistics { received, lost }) = self.statistics {
            xml.start("qoeMetrics").attribute("numberOfLostObjects", lost);
            xml.attribute("numberOfReceivedObjects", received);
            xml.start("medialevel_qoeMetrics").attribute("sessionId", session);
        }
        xml.finish()
    }

    /// Reads one document, or a `multipart/mixed` of them. One fault refuses all.
    pub(crate) fn read_all(content_type: &str, body: &[u8]) -> Result<Vec<Self>, XmlError> {
        if !mime::is_type(content_type, "multipart/mixed") {
            return Self::read(body);
        }
        let parts = mime::read_multipart(content_type, body).map_err(XmlError::new)?;
        if parts.is_empty() {
            return Err(XmlError::new("the multipart has no part"));
        }
        let reports = parts.iter().map(|part| Self::read(&part.body));
        Ok(reports.collect::<Result<Vec<_>, _>>()?.concat())
    }

    fn read(document: &[u8]) -> Result<Vec<Self>, XmlError> {
        let root = Node::read_as("receptionReport", document)?;
        let mut reports = Vec::<Self>::new();
        for acknowledgement in root.all("receptionAcknowledgement") {
            reports.push(Self::default());
            for node in acknowledgement.all("fileURI") {
                // A file that names no client is from the one named before it.
                let named = node.get("clientId").map(String::from);
                if named.is_some() && reports.last().is_some_and(|last| last.client_id != named) {
                    reports.push(Self { client_id: named, ..Self::default() });
                }
                let file = FileReport::read(node)?;
                reports.last_mut().into_iter().for_each(|report| report.files.push(file.clone()));
            }
        }
        reports.retain(|report| !report.files.is_empty());
        for node in root.all("statisticalReport") {
            reports.push(Self {
                client_id: node.get("clientId").map(String::from),
                files: node.all("fileURI").map(FileReport::read).collect::<Result<_, _>>()?,
                statistics: node.child("qoeMetrics").map(read_statistics).transpose()?.flatten(),
            });
        }
        Ok(reports)
    }
}

/// Each count is a list, with a figure for each period of measurement.
fn read_statistics(node: &Node) -> Result<Option<Statistics>, XmlError> {
    let sum = |name| {
        let figures = node.get(name).unwrap_or_default().split_whitespace().map(str::parse::<u32>);
        let sum = figures.into_iter().try_fold(0u32, |sum, n| n.map(|n| sum.saturating_add(n)));
        sum.map_err(|_| XmlError::new(format_args!("{name} is not a list of numbers")))
    };
    let statistics =
        Statistics { received: sum("numberOfReceivedObjects")?, lost: sum("numberOfLostObjects")? };
    Ok(Some(statistics).filter(|statistics| *statistics != Statistics::default()))
}

/// The Content-Type and body of a POST: one document as it is, and several as `multipart/mixed`.
pub(crate) fn bundle(documents: &[String]) -> (String, Vec<u8>) {
    if let [only] = documents {
        return (MEDIA_TYPE.into(), only.clone().into());
    }
    let part = |text| Part::new(Headers::default().with("Content-Type", MEDIA_TYPE), text);
    mime::write_multipart(
        "multipart/mixed",
        &documents.iter().map(|text| part(text)).collect::<Vec<_>>(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_file_of_an_acknowledgement_belongs_to_the_client_that_it_names() {
        let document =
            br#"<receptionReport><receptionAcknowledgement><fileURI clientId="a">1</fileURI>
            <fileURI> 2&amp; </fileURI><fileURI clientId="b">3</fileURI>
            </receptionAcknowledgement></receptionReport>"#;
        let reports = Report::read_all("", document).unwrap();
        let said = reports.iter().flat_map(|report| {
            report.files.iter().map(|file| (report.client_id.as_deref().unwrap(), &*file.uri))
        });
        assert_eq!(said.collect::<Vec<_>>(), [("a", "1"), ("a", "2&"), ("b", "3")]);
    }

    #[test]
    fn one_malformed_part_refuses_a_bundle() {
        let good =
            Report { statistics: Some(Statistics { received: 2, lost: 1 }), ..Report::default() };
        let text = good.write(None, "192.0.2.1:1");
        let (content_type, body) = bundle(&[text.clone(), text.clone()]);
        assert_eq!(Report::read_all(&content_type, &body), Ok(vec![good.clone(), good]));
        let (content_type, body) = bundle(&[text.clone(), text.replace("\"2\"", "\"x\"")]);
        assert!(Report::read_all(&content_type, &body).is_err());
    }
}
