//! The scenarios that hold whichever protocol is spoken on either side of the proxy.
//!
//! Each runs over HTTP/1.1 in its own module, and here over the three pairs that include HTTP/2.
//! Those that are left out are about HTTP/1's syntax, or use flags, which cannot ask for HTTP/2.

use crate::harness::{Protocol, Protocols};

macro_rules! over_http2 {
    ($($module:ident: [$($scenario:ident,)*],)*) => {
        over_http2!(@pair http2_to_http1, Http2, Http1, $($module: [$($scenario)*])*);
        over_http2!(@pair http1_to_http2, Http1, Http2, $($module: [$($scenario)*])*);
        over_http2!(@pair http2_to_http2, Http2, Http2, $($module: [$($scenario)*])*);
    };
    (@pair $pair:ident, $visitor:ident, $backend:ident, $($module:ident: [$($scenario:ident)*])*) => {
        mod $pair {
            use super::{Protocol, Protocols};

            const PAIR: Protocols = Protocols {
                visitor: Protocol::$visitor,
                backend: Protocol::$backend,
            };
            $($(
                #[test]
                fn $scenario() {
                    PAIR.run(crate::$module::$scenario);
                }
            )*)*
        }
    };
}

over_http2! {
    proxying: [
        the_host_chooses_the_site,
        any_method_and_body_goes_both_ways,
        the_target_reaches_the_origin_as_sent,
        the_origin_learns_who_asked_and_through_what,
        a_trusted_proxy_is_believed,
        a_connection_carries_one_request_after_another,
        a_silent_origin_gives_504,
        an_origin_that_does_not_speak_http_gives_502,
        a_post_that_the_origin_drops_is_not_sent_again,
        the_final_response_after_interim_ones_is_served_and_stored,
    ],
    caching: [
        a_miss_is_stored_and_the_next_request_is_a_hit,
        what_the_origin_forbids_is_not_reused_whatever_the_default_ttl,
        without_freshness_only_the_last_modified_heuristic_applies,
        the_default_ttl_covers_responses_without_freshness_but_not_errors,
        the_operator_is_told_when_most_pages_cannot_be_cached,
        the_first_matching_rule_overrides_the_site,
        the_origins_age_counts,
        an_expired_copy_is_revalidated,
        a_nonce_in_the_header_always_agrees_with_the_body,
        head_and_conditional_requests_are_answered_from_the_copy,
        a_head_or_conditional_miss_leaves_no_empty_copy,
        ranges_get_the_right_bytes_and_a_part_is_never_the_whole,
        a_change_through_the_proxy_drops_the_copy,
        a_response_to_a_request_that_says_no_store_is_not_stored,
        concurrent_misses_collapse_to_one_fetch,
        requests_for_a_page_known_to_be_uncacheable_do_not_queue,
        the_cache_stays_within_its_size,
    ],
    cache_status: [
        a_body_without_a_length_is_not_called_stored_before_it_is,
        a_body_that_breaks_off_or_is_purged_is_not_logged_as_stored,
    ],
    fast_path: [
        revalidations_and_link_hints_stay_on_the_fast_path,
    ],
    personal: [
        a_member_gets_a_stale_asset_but_no_stale_page_when_the_origin_fails,
    ],
    queue: [
        visitors_who_hang_up_leave_the_queue_and_cause_no_fetch,
        a_fetch_keeps_its_place_while_any_of_its_visitors_stays,
        a_joiner_who_queues_for_a_fetch_of_their_own_can_leave_too,
    ],
    streaming: [
        a_quiet_stream_ends_when_its_only_reader_leaves,
        a_page_reaches_the_visitor_before_the_origin_has_finished_it,
        an_upload_reaches_the_origin_before_the_visitor_has_finished_it,
        each_server_sent_event_arrives_at_once,
        a_body_that_the_origin_cuts_short_is_neither_passed_as_whole_nor_stored,
        a_visitor_who_hangs_up_leaves_no_partial_copy,
        a_visitor_who_hangs_up_does_not_cut_off_those_who_joined,
        an_object_over_the_size_limit_arrives_whole_and_is_not_stored,
        a_head_goes_out_while_its_body_is_awaited,
        paused_downloads_hold_up_nobody_else,
        a_slow_steady_reader_outlasts_the_idle_timeout,
    ],
    uploads: [
        a_small_body_is_read_before_a_worker_is_taken,
        a_stream_of_json_messages_is_not_read_ahead,
        a_streamed_body_ends_once_and_leaves_its_connection_fit_for_the_next,
        the_response_to_a_post_ends_when_its_reader_leaves,
        a_form_without_a_length_arrives_whole_at_any_size,
        a_whole_request_reaches_the_origin_after_its_sender_has_left,
        a_steady_upload_may_outlast_the_read_timeout,
        stalled_uploads_get_408_and_the_backend_is_not_blamed,
        an_early_answer_reaches_a_visitor_who_sends_the_whole_body_first,
        an_answer_that_comes_while_the_upload_is_blocked_is_passed_on,
    ],
}
