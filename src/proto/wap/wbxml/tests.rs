//! The interop suite holds both directions to libwbxml's and the specifications' bytes.

use super::*;
use crate::proto::text::hex;

fn language(source_type: &str) -> &'static Language {
    Language::of_source(source_type).unwrap()
}

fn round_trip(source_type: &str, source: &str) -> String {
    let compiled = language(source_type).compile(source.as_bytes(), "").unwrap();
    decompile(&compiled, language("text/vnd.wap.co"))
        .unwrap()
        .splitn(3, '\n')
        .nth(2)
        .unwrap()
        .trim()
        .into()
}

#[test]
fn prefixes_domains_and_dates_become_tokens() {
    let source = br#"<si><indication href="https://www.a.org/" created="2027-01-15T01:00:00+01:00"> Hi </indication></si>"#;
    let compiled = language("text/vnd.wap.si").compile(source, "").unwrap();
    assert_eq!(hex(&compiled), "02056a0045c60f036100880ac3042027011501034869000101");
}

#[test]
fn what_has_no_token_is_kept_as_a_literal_and_markup_stays_text() {
    let source = r#"<si><indication action="delete" x="&lt;&quot;">a&amp;<b/>é</indication></si>"#;
    assert_eq!(round_trip("text/vnd.wap.si", source), source);
}

#[test]
fn provisioning_switches_pages_and_keeps_names_that_start_like_a_token() {
    let source = r#"<wap-provisioningdoc version="1.1"><characteristic type="APPLICATION"><parm name="ADDRESSEE" value="DIGEST"/><parm name="NAPID" value="IPV4x"/></characteristic></wap-provisioningdoc>"#;
    assert_eq!(round_trip("text/vnd.wap.connectivity-xml", source), source);
}

#[test]
fn the_stated_charset_is_read_and_utf_8_is_written() {
    let compile =
        |source: &[u8], charset| language("text/vnd.wap.si").compile(source, charset).unwrap();
    let expected = compile("<si>é</si>".as_bytes(), "");
    assert_eq!(compile(b"<si>\xe9</si>", "text/vnd.wap.si; charset=ISO-8859-1"), expected);
    assert_eq!(compile(b"<?xml version='1.0' encoding='latin1'?><si>\xe9</si>", ""), expected);
}

#[test]
fn faults_in_a_source_are_named() {
    for (source, cause) in [
        ("<sl/>", "the root is not si"),
        ("<si>", "ends inside"),
        ("<si><indication action='shout'/></si>", "not a value of action"),
        ("<si><indication created='today'/></si>", "created: \"today\" is not a time"),
    ] {
        let error = language("text/vnd.wap.si").compile(source.as_bytes(), "").unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn damaged_documents_give_an_error_or_well_formed_xml() {
    let si = language("text/vnd.wap.si");
    let whole = si.compile(br#"<si><indication href="http://a.com/" si-expires="2027-01-15T08:00:00Z" y="1">x<z/></indication></si>"#, "").unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut damaged = whole.clone();
        (0..random.usize(1..4)).for_each(|_| damaged[random.usize(..whole.len())] = random.u8(..));
        if let Ok(xml) = decompile(&damaged, si) {
            assert_eq!(crate::proto::xml::scan(xml.as_bytes(), |_| Ok(())), Ok(()), "{xml}");
        }
    }
}

#[test]
fn a_string_table_cannot_blow_a_document_up() {
    let bomb =
        [&[2, 5, 106, 0xff, 0x7f][..], &[b'a'; 16_382], &[0, 0x45], &[0x83, 0].repeat(100), &[1]]
            .concat();
    assert_eq!(
        decompile(&bomb, language("text/vnd.wap.si")).unwrap_err().0,
        "it expands too far (limits.wbxml_expansion)"
    );
}
