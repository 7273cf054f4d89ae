//! The Push Whitelist in a provisioning document (Push OTA 2.3 §11.1).

use crate::proto::wap::wbxml::{self, Language};
use crate::proto::xml::{Node, XmlError};

/// The specification's examples leave out the `urn:`.
const APPLICATION: &str = "oma:mo:oma-push:1.0";

fn has(node: &Node, attribute: &str, word: &str) -> bool {
    node.get(attribute).is_some_and(|value| value.eq_ignore_ascii_case(word))
}

fn parameters<'a>(characteristic: &'a Node, name: &'a str) -> impl Iterator<Item = &'a str> {
    characteristic
        .all("parm")
        .filter(move |parm| has(parm, "name", name))
        .filter_map(|parm| parm.get("value"))
}

fn characteristics<'a>(parent: &'a Node, kind: &'a str) -> impl Iterator<Item = &'a Node> {
    parent.all("characteristic").filter(move |node| has(node, "type", kind))
}

/// The hosts of the trusted gateways and the numbers of the trusted SMS centres, from XML or WBXML.
pub(crate) fn read(document: &[u8]) -> Result<Vec<String>, XmlError> {
    let language = Language::of_source("text/vnd.wap.connectivity-xml")
        .filter(|_| matches!(document, [0..=3, 0 | 1 | 0x0b, ..]));
    let decompiled = language
        .map(|language| wbxml::decompile(document, language))
        .transpose()
        .map_err(XmlError::new)?;
    let root = Node::read_as(
        "wap-provisioningdoc",
        decompiled.as_ref().map_or(document, String::as_bytes),
    )?;
    let is_push = |node: &&Node| {
        parameters(node, "APPID")
            .any(|id| id.to_ascii_lowercase().trim_start_matches("urn:") == APPLICATION)
    };
    let mut entries = Vec::new();
    for application in characteristics(&root, "APPLICATION").filter(is_push) {
        let is_named = |node: &Node, id, reference| {
            parameters(node, id)
                .any(|id| parameters(application, reference).any(|wanted| wanted == id))
        };
        let proxies = characteristics(&root, "PXLOGICAL")
            .filter(|proxy| is_named(proxy, "PROXY-ID", "TO-PROXY"));
        let physical = proxies.flat_map(|proxy| characteristics(proxy, "PXPHYSICAL"));
        let hosts = physical
            .flat_map(|proxy| parameters(proxy, "PXADDR").chain(parameters(proxy, "PXADDR-FQDN")));
        let centres =
            characteristics(&root, "NAPDEF").filter(|point| is_named(point, "NAPID", "TO-NAPID"));
        entries.extend(hosts.chain(parameters(application, "ADDR")).map(String::from));
        entries.extend(
            centres
                .flat_map(|point| parameters(point, "NAP-ADDRESS"))
                .map(|number| format!("+{}", number.replace(['+', ' ', '-', '.', '(', ')'], ""))),
        );
    }
    match entries.is_empty() {
        true => {
            Err(XmlError::new("it names no gateway and no SMS centre for the push application"))
        }
        false => Ok(entries),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_push_application_names_is_trusted() {
        let of = |kind: &str, parameters: &[(&str, &str)], inner: &str| {
            let parameters: String = parameters
                .iter()
                .map(|(name, value)| format!(r#"<parm name="{name}" value="{value}"/>"#))
                .collect();
            format!(r#"<characteristic type="{kind}">{parameters}{inner}</characteristic>"#)
        };
        let proxy = |id, address| {
            of("PXLOGICAL", &[("PROXY-ID", id)], &of("PXPHYSICAL", &[("PXADDR", address)], ""))
        };
        let parts = [
            of(
                "APPLICATION",
                &[("APPID", "urn:oma:mo:oma-push:1.0"), ("TO-PROXY", "p"), ("TO-NAPID", "n")],
                "",
            ),
            of("APPLICATION", &[("APPID", "w2"), ("TO-PROXY", "q")], ""),
            of("NAPDEF", &[("NAPID", "n"), ("NAP-ADDRESS", "+1555")], ""),
            proxy("p ", "192.0.2.1"),
            proxy("q", "192.0.2.2"),
        ];
        let source = format!("<wap-provisioningdoc>{}</wap-provisioningdoc>", parts.concat());
        let compiled = Language::of_source("text/vnd.wap.connectivity-xml")
            .unwrap()
            .compile(source.as_bytes(), "")
            .unwrap();
        for document in [source.as_bytes(), &compiled] {
            assert_eq!(read(document).unwrap(), ["192.0.2.1", "+1555"]);
        }
        assert!(read(b"<wap-provisioningdoc/>").is_err());
    }
}
