// The fields of the admin API's responses that the status page reads. Only tsc uses this file.

interface Routes {
  status: Status;
  graph: Cluster[];
  explain: Explanation;
}

/** Seconds since the epoch, then the total waits of Foresail and of a plain cache at that time. */
type Point = [number, number, number];

interface Status {
  version: string;
  site: string;
  sites: string[];
  requests: number;
  errors: number;
  waits: number;
  plain_waits: number;
  origin_fetches: number;
  time_saved_seconds: number;
  prefetches: number;
  prefetches_used: number;
  limit: keyof typeof LIMITS | null;
  cache: { size: number; waiting: number; weighing: number };
  backends: { name: string; up: boolean; workers: number; idle: number; requests: number; errors: number; server_errors: number; mean_seconds: number | null }[];
  advice: { problem: string; cure: string; yaml: string | null }[];
  history: Point[][];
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
  copies: { https: boolean; status: number; size: number; age_seconds: number; fresh_seconds: number; waiting: boolean; vary: string[] }[];
  why_not_cached: Reason | null;
  why_not_prefetched: Reason | null;
  candidates: { url: string; probability: number; count: number; order: number; size: number | null; evidence: string; verdict: Reason }[];
  more_candidates: number;
}

interface Reason {
  text: string;
}
