// The fields of the admin API's responses that the status page reads. Only tsc uses this file.

interface Routes {
  status: Status;
  graph: Cluster[];
  explain: Explanation;
}

/** Seconds since the epoch, then the totals at that time. */
type Point = [time: number, waits: number, plainWaits: number, staleWaits: number];

interface Waits {
  answers: number;
  stale_answers: number;
  waits: number;
  stale_waits: number;
  plain_waits: number;
}

interface Warming {
  known_pages: number;
  fresh_pages: number;
  failed_pages: number;
  pages_without_room: number;
  reading_sitemaps: boolean;
  sitemap_problems: string[];
  budget_workers: number;
  spent_workers: number | null;
  fetches_per_second: number | null;
}

interface Status extends Waits {
  version: string;
  site: string;
  sites: string[];
  requests: number;
  errors: number;
  outcomes: Record<string, number>;
  bypasses: Record<string, number>;
  hints: { fetched: number; declined: number; used: number } | null;
  hints_resting: boolean;
  pages: Waits;
  origin_fetches: number;
  warm_fetches: number;
  warming: Warming | null;
  time_saved_seconds: number;
  prefetches: number;
  prefetches_used: number;
  limit: keyof typeof LIMITS | null;
  cache: { size: number; waiting: number; weighing: number; warming: number; crawled: number };
  origin_seconds: Record<"people" | "crawlers" | "prefetch" | "warm", number>;
  crawlers_turned_away: number;
  disk: { size: number; bytes: number; copies: number; reads: number; writable: boolean } | null;
  backends: { name: string; up: boolean; workers: number; workers_estimated: boolean; idle: number; requests: number; errors: number; server_errors: number; mean_seconds: number | null }[];
  advice: { problem: string; cure: string; yaml: string | null }[];
  page_history: Point[][];
}

interface Cluster {
  name: string;
  urls: number;
  pages: { url: string; rank: number; views: number }[];
  links: [from: number, to: number, clicks: number][];
  paths: { from: string; to: string; clicks: number }[];
}

interface Explanation {
  url: string;
  copies: { https: boolean; status: number; size: number; age_seconds: number; fresh_seconds: number; waiting: boolean; vary: string[]; in_memory: boolean; on_disk: boolean }[];
  why_not_cached: Reason | null;
  why_not_prefetched: Reason | null;
  candidates: { url: string; probability: number; count: number; order: number; size: number | null; evidence: string; verdict: Reason }[];
  more_candidates: number;
}

interface Reason {
  text: string;
}
