//! Inputs that once failed their targets.

#[track_caller]
fn passes(name: &str, input: &[u8]) -> bool {
    let target = super::targets().find(|target| target.name == name);
    (target.unwrap().check)(input).is_some()
}

#[test]
fn a_sip_host_is_not_written_as_a_channel() {
    assert!(passes("address", b"sip:news"));
}

#[test]
fn an_application_id_keeps_the_urn_that_makes_it_a_uri() {
    assert!(passes("address", b"urn:x-wap-application"));
}

#[test]
fn a_content_type_of_parameters_alone_is_written_readably() {
    assert!(passes("wsp_push", b"\x01\x06\x02;\0hi"));
}

#[test]
fn a_header_needs_a_name() {
    assert!(!passes("headers", b"\r:\n\n"));
}

#[test]
fn a_byte_order_mark_counts_only_at_the_start_of_a_multipart() {
    assert!(passes(
        "multipart",
        b"x\r\n-\n\xef\xbb\xbf--b--\n--\n ce32\r\n\r\naGk=\r-\nb-bx\n)--r\n"
    ));
}

#[test]
fn a_block_of_process_information_that_is_too_short_is_damage() {
    let section = b"\n\r\r\n\x1c\0\0\0M<+\x1a\x01\0\0\0\0\0\0\0\0\0\0\0\x1c\0\0\0";
    assert!(!passes("capture", &[&section[..], b"\x01\0\0\x80\x0b\0\0\0\0\0\0\0"].concat()));
}

#[test]
fn a_header_whose_name_wsp_cannot_write_spoils_no_push() {
    assert!(passes("wsp_push", b"\x01\x06\x06\x83 \xff\0a\0hi"));
}
