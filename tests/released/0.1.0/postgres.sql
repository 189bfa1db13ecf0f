CREATE TABLE public.cluster_monthly (
    window_start timestamp with time zone,
    window_end timestamp with time zone,
    month text,
    name text,
    odd boolean,
    records bigint,
    integers bigint,
    floats double precision,
    "least" double precision,
    "greatest" text,
    earliest bigint,
    latest bigint,
    few bigint,
    median double precision
);
CREATE TABLE public.cluster_sessions (
    window_start timestamp with time zone,
    window_end timestamp with time zone,
    k text,
    count bigint,
    sum bigint,
    final boolean DEFAULT true
);
CREATE TABLE public.single_monthly (
    window_start timestamp with time zone,
    window_end timestamp with time zone,
    month text,
    name text,
    odd boolean,
    records bigint,
    integers bigint,
    floats double precision,
    "least" double precision,
    "greatest" text,
    earliest bigint,
    latest bigint,
    few bigint,
    median double precision
);
CREATE TABLE public.single_sessions (
    window_start timestamp with time zone,
    window_end timestamp with time zone,
    k text,
    count bigint,
    sum bigint,
    final boolean DEFAULT true
);
CREATE TABLE public.streamhost_progress (
    pipeline text NOT NULL,
    sink text NOT NULL,
    target text NOT NULL,
    format bigint NOT NULL,
    epoch bigint NOT NULL,
    run text NOT NULL
);
INSERT INTO public.cluster_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'second', true, 32, 2024, 63.75, 5.5, 'b', 481, 697, 22, 67);
INSERT INTO public.cluster_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'first', true, 35, 1905, 54.92857142857143, 1.5, 'a', 487, 686, 25, 57);
INSERT INTO public.cluster_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'first', false, 36, 1784, 50.05555555555556, 4.5, 'a', 485, 699, 27, 44);
INSERT INTO public.cluster_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', NULL, false, 46, 2274, 49.93478260869565, 6.5, 'c', 480, 693, 31, 50);
INSERT INTO public.cluster_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'second', false, 33, 1618, 49.53030303030303, 2.5, 'b', 483, 692, 21, 38);
INSERT INTO public.cluster_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', NULL, true, 36, 1700, 47.72222222222222, 1.5, 'c', 484, 689, 24, 43);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:40:30+00', '2024-04-01 03:41:15+00', 'c', 1, 84, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:43:30+00', '2024-04-01 03:44:15+00', 'c', 1, 10, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:45:30+00', '2024-04-01 03:46:15+00', 'c', 1, 58, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:08:20+00', '2024-04-01 04:09:45+00', 'c', 3, 187, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:23:10+00', '2024-04-01 04:24:45+00', 'c', 4, 324, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:25:10+00', '2024-04-01 04:28:45+00', 'c', 8, 233, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:28:50+00', '2024-04-01 04:29:35+00', 'c', 1, 77, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:29:40+00', '2024-04-01 04:30:25+00', 'c', 1, 11, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:31:00+00', '2024-04-01 04:35:35+00', 'c', 10, 419, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:39:50+00', '2024-04-01 04:40:55+00', 'c', 2, 123, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:41:10+00', '2024-04-01 04:42:35+00', 'c', 3, 224, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:49:20+00', '2024-04-01 04:50:45+00', 'c', 4, 161, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:52:20+00', '2024-04-01 04:53:55+00', 'c', 4, 192, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:54:30+00', '2024-04-01 04:55:25+00', 'c', 2, 128, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:01:50+00', '2024-04-01 05:02:45+00', 'c', 2, 91, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:03:20+00', '2024-04-01 05:04:05+00', 'c', 1, 66, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:09:50+00', '2024-04-01 05:24:55+00', 'c', 41, 2176, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:25:00+00', '2024-04-01 05:25:45+00', 'c', 1, 21, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:25:50+00', '2024-04-01 05:26:35+00', 'c', 1, 23, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:27:00+00', '2024-04-01 05:33:05+00', 'c', 16, 873, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:42:10+00', '2024-04-01 03:45:55+00', 'a', 10, 404, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:46:00+00', '2024-04-01 03:46:55+00', 'a', 2, 106, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:55:10+00', '2024-04-01 04:00:45+00', 'a', 17, 720, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:03:40+00', '2024-04-01 04:04:25+00', 'a', 1, 96, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:05:10+00', '2024-04-01 04:10:25+00', 'a', 14, 725, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:14:20+00', '2024-04-01 04:16:25+00', 'a', 5, 285, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:17:40+00', '2024-04-01 04:18:35+00', 'a', 2, 72, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:18:50+00', '2024-04-01 04:22:35+00', 'a', 9, 376, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:36:10+00', '2024-04-01 04:40:15+00', 'a', 10, 524, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:44:50+00', '2024-04-01 04:45:35+00', 'a', 1, 14, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:46:10+00', '2024-04-01 04:46:55+00', 'a', 1, 9, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:53:20+00', '2024-04-01 04:54:45+00', 'a', 5, 222, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:54:50+00', '2024-04-01 04:57:45+00', 'a', 6, 386, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:02:20+00', '2024-04-01 05:04:25+00', 'a', 5, 311, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:04:30+00', '2024-04-01 05:07:25+00', 'a', 8, 442, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:08:00+00', '2024-04-01 05:10:45+00', 'a', 6, 376, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:13:50+00', '2024-04-01 05:16:15+00', 'a', 6, 429, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:16:30+00', '2024-04-01 05:19:25+00', 'a', 6, 322, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:19:30+00', '2024-04-01 05:23:05+00', 'a', 8, 531, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:57:00+00', '2024-04-01 03:58:15+00', 'b', 2, 68, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:59:20+00', '2024-04-01 04:00:05+00', 'b', 1, 20, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:09:20+00', '2024-04-01 04:11:05+00', 'b', 4, 173, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:11:30+00', '2024-04-01 04:12:25+00', 'b', 2, 149, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:12:30+00', '2024-04-01 04:14:25+00', 'b', 4, 224, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:15:00+00', '2024-04-01 04:16:05+00', 'b', 2, 135, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:19:50+00', '2024-04-01 04:21:15+00', 'b', 3, 217, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:21:20+00', '2024-04-01 04:23:35+00', 'b', 7, 303, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:24:10+00', '2024-04-01 04:25:25+00', 'b', 3, 76, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:31:30+00', '2024-04-01 04:32:15+00', 'b', 1, 28, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:33:30+00', '2024-04-01 04:34:15+00', 'b', 1, 33, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:42:20+00', '2024-04-01 04:49:45+00', 'b', 19, 890, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:54:10+00', '2024-04-01 04:58:25+00', 'b', 11, 791, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:59:10+00', '2024-04-01 05:03:35+00', 'b', 12, 786, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:03:50+00', '2024-04-01 05:05:05+00', 'b', 3, 176, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:06:50+00', '2024-04-01 05:11:15+00', 'b', 11, 527, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:11:30+00', '2024-04-01 05:12:15+00', 'b', 1, 36, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:12:20+00', '2024-04-01 05:13:55+00', 'b', 3, 97, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:20:40+00', '2024-04-01 05:22:25+00', 'b', 3, 191, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:22:40+00', '2024-04-01 05:23:25+00', 'b', 1, 84, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:23:30+00', '2024-04-01 05:27:25+00', 'b', 9, 466, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:31:40+00', '2024-04-01 05:33:45+00', 'b', 6, 407, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:35:50+00', '2024-04-01 05:37:15+00', 'a', 4, 170, false);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:33:30+00', '2024-04-01 05:36:15+00', 'c', 7, 342, false);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:40:00+00', '2024-04-01 03:46:35+00', 'b', 17, 844, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:46:40+00', '2024-04-01 03:48:55+00', 'b', 7, 421, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:49:50+00', '2024-04-01 03:52:35+00', 'b', 9, 494, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:53:20+00', '2024-04-01 03:54:25+00', 'b', 3, 235, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:54:30+00', '2024-04-01 03:56:15+00', 'b', 5, 303, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:00:30+00', '2024-04-01 04:02:45+00', 'b', 7, 289, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:02:50+00', '2024-04-01 04:06:05+00', 'b', 7, 373, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:06:10+00', '2024-04-01 04:07:35+00', 'b', 2, 20, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:07:50+00', '2024-04-01 04:08:55+00', 'b', 2, 106, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:16:10+00', '2024-04-01 04:17:05+00', 'b', 2, 84, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:18:10+00', '2024-04-01 04:19:15+00', 'b', 2, 111, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:25:50+00', '2024-04-01 04:27:15+00', 'b', 3, 161, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:27:20+00', '2024-04-01 04:28:15+00', 'b', 2, 58, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:28:20+00', '2024-04-01 04:31:25+00', 'b', 11, 633, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:34:40+00', '2024-04-01 04:37:45+00', 'b', 8, 570, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:37:50+00', '2024-04-01 04:38:35+00', 'b', 1, 52, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:38:40+00', '2024-04-01 04:39:25+00', 'b', 1, 5, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:39:40+00', '2024-04-01 04:41:45+00', 'b', 4, 183, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:50:40+00', '2024-04-01 04:52:35+00', 'b', 7, 385, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:15:00+00', '2024-04-01 05:15:45+00', 'b', 1, 22, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:15:50+00', '2024-04-01 05:17:25+00', 'b', 3, 169, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:17:40+00', '2024-04-01 05:18:35+00', 'b', 2, 91, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:19:00+00', '2024-04-01 05:20:05+00', 'b', 2, 188, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:27:40+00', '2024-04-01 05:30:15+00', 'b', 6, 286, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:34:10+00', '2024-04-01 05:34:55+00', 'b', 1, 49, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:41:50+00', '2024-04-01 03:42:35+00', 'c', 1, 93, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:46:20+00', '2024-04-01 03:47:15+00', 'c', 2, 140, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:47:30+00', '2024-04-01 03:48:15+00', 'c', 1, 7, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:48:30+00', '2024-04-01 03:50:25+00', 'c', 4, 88, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:51:30+00', '2024-04-01 03:53:45+00', 'c', 7, 341, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:54:00+00', '2024-04-01 03:54:45+00', 'c', 1, 52, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:55:50+00', '2024-04-01 03:58:05+00', 'c', 6, 313, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:58:10+00', '2024-04-01 03:59:25+00', 'c', 2, 121, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:59:30+00', '2024-04-01 04:07:25+00', 'c', 17, 592, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:09:50+00', '2024-04-01 04:11:45+00', 'c', 4, 312, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:12:00+00', '2024-04-01 04:15:25+00', 'c', 9, 412, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:15:50+00', '2024-04-01 04:20:25+00', 'c', 14, 804, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:22:00+00', '2024-04-01 04:23:05+00', 'c', 2, 93, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:36:00+00', '2024-04-01 04:36:45+00', 'c', 1, 50, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:37:30+00', '2024-04-01 04:39:45+00', 'c', 5, 282, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:42:50+00', '2024-04-01 04:46:05+00', 'c', 9, 380, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:46:40+00', '2024-04-01 04:49:05+00', 'c', 5, 198, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:55:50+00', '2024-04-01 04:56:35+00', 'c', 1, 39, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:56:40+00', '2024-04-01 05:01:25+00', 'c', 13, 701, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:04:10+00', '2024-04-01 05:08:25+00', 'c', 10, 301, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:40:10+00', '2024-04-01 03:41:55+00', 'a', 5, 296, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:47:40+00', '2024-04-01 03:50:15+00', 'a', 6, 252, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:50:30+00', '2024-04-01 03:52:05+00', 'a', 3, 37, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 03:52:30+00', '2024-04-01 03:55:05+00', 'a', 5, 260, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:01:20+00', '2024-04-01 04:02:05+00', 'a', 1, 52, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:02:20+00', '2024-04-01 04:03:25+00', 'a', 2, 59, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:10:30+00', '2024-04-01 04:13:35+00', 'a', 8, 439, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:16:50+00', '2024-04-01 04:17:35+00', 'a', 1, 36, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:23:00+00', '2024-04-01 04:26:45+00', 'a', 8, 521, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:26:50+00', '2024-04-01 04:29:25+00', 'a', 5, 220, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:30:30+00', '2024-04-01 04:35:05+00', 'a', 13, 594, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:35:10+00', '2024-04-01 04:36:05+00', 'a', 2, 96, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:40:20+00', '2024-04-01 04:43:45+00', 'a', 9, 396, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:43:50+00', '2024-04-01 04:44:35+00', 'a', 1, 99, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:47:40+00', '2024-04-01 04:51:15+00', 'a', 8, 446, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:51:20+00', '2024-04-01 04:53:15+00', 'a', 4, 172, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 04:58:10+00', '2024-04-01 04:59:25+00', 'a', 2, 10, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:00:50+00', '2024-04-01 05:02:15+00', 'a', 3, 57, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:10:50+00', '2024-04-01 05:13:15+00', 'a', 4, 191, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:23:20+00', '2024-04-01 05:24:05+00', 'a', 1, 51, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:24:20+00', '2024-04-01 05:25:15+00', 'a', 2, 82, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:26:10+00', '2024-04-01 05:28:15+00', 'a', 6, 199, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:28:40+00', '2024-04-01 05:32:05+00', 'a', 7, 370, true);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:35:10+00', '2024-04-01 05:36:55+00', 'b', 4, 332, false);
INSERT INTO public.cluster_sessions VALUES ('2024-04-01 05:33:10+00', '2024-04-01 05:35:45+00', 'a', 5, 158, false);
INSERT INTO public.single_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'second', true, 52, 2946, 57.15384615384615, 5.5, 'b', 481, 798, 31, 55);
INSERT INTO public.single_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'first', true, 55, 2925, 53.68181818181818, 1.5, 'a', 487, 794, 34, 57);
INSERT INTO public.single_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'first', false, 52, 2642, 51.30769230769231, 4.5, 'a', 485, 793, 32, 52);
INSERT INTO public.single_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', NULL, false, 60, 3040, 51.166666666666664, 6.5, 'c', 480, 797, 33, 52);
INSERT INTO public.single_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', 'second', false, 44, 2296, 52.68181818181818, 2.5, 'b', 483, 775, 26, 62);
INSERT INTO public.single_monthly VALUES ('2024-04-01 05:00:00+00', '2024-05-01 05:00:00+00', '2024-04', NULL, true, 54, 2562, 47.94444444444444, 1.5, 'c', 484, 799, 34, 45);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:40:00+00', '2024-04-01 03:46:35+00', 'b', 17, 844, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:46:40+00', '2024-04-01 03:48:55+00', 'b', 7, 421, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:49:50+00', '2024-04-01 03:52:35+00', 'b', 9, 494, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:53:20+00', '2024-04-01 03:54:25+00', 'b', 3, 235, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:54:30+00', '2024-04-01 03:56:15+00', 'b', 5, 303, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:00:30+00', '2024-04-01 04:02:45+00', 'b', 7, 289, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:02:50+00', '2024-04-01 04:06:05+00', 'b', 7, 373, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:06:10+00', '2024-04-01 04:07:35+00', 'b', 2, 20, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:07:50+00', '2024-04-01 04:08:55+00', 'b', 2, 106, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:16:10+00', '2024-04-01 04:17:05+00', 'b', 2, 84, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:18:10+00', '2024-04-01 04:19:15+00', 'b', 2, 111, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:25:50+00', '2024-04-01 04:27:15+00', 'b', 3, 161, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:27:20+00', '2024-04-01 04:28:15+00', 'b', 2, 58, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:28:20+00', '2024-04-01 04:31:25+00', 'b', 11, 633, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:34:40+00', '2024-04-01 04:37:45+00', 'b', 8, 570, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:37:50+00', '2024-04-01 04:38:35+00', 'b', 1, 52, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:38:40+00', '2024-04-01 04:39:25+00', 'b', 1, 5, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:39:40+00', '2024-04-01 04:41:45+00', 'b', 4, 183, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:50:40+00', '2024-04-01 04:52:35+00', 'b', 7, 385, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:15:00+00', '2024-04-01 05:15:45+00', 'b', 1, 22, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:15:50+00', '2024-04-01 05:17:25+00', 'b', 3, 169, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:17:40+00', '2024-04-01 05:18:35+00', 'b', 2, 91, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:19:00+00', '2024-04-01 05:20:05+00', 'b', 2, 188, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:27:40+00', '2024-04-01 05:30:15+00', 'b', 6, 286, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:34:10+00', '2024-04-01 05:34:55+00', 'b', 1, 49, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:41:50+00', '2024-04-01 03:42:35+00', 'c', 1, 93, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:46:20+00', '2024-04-01 03:47:15+00', 'c', 2, 140, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:47:30+00', '2024-04-01 03:48:15+00', 'c', 1, 7, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:48:30+00', '2024-04-01 03:50:25+00', 'c', 4, 88, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:51:30+00', '2024-04-01 03:53:45+00', 'c', 7, 341, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:54:00+00', '2024-04-01 03:54:45+00', 'c', 1, 52, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:55:50+00', '2024-04-01 03:58:05+00', 'c', 6, 313, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:58:10+00', '2024-04-01 03:59:25+00', 'c', 2, 121, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:59:30+00', '2024-04-01 04:07:25+00', 'c', 17, 592, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:09:50+00', '2024-04-01 04:11:45+00', 'c', 4, 312, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:12:00+00', '2024-04-01 04:15:25+00', 'c', 9, 412, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:15:50+00', '2024-04-01 04:20:25+00', 'c', 14, 804, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:22:00+00', '2024-04-01 04:23:05+00', 'c', 2, 93, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:36:00+00', '2024-04-01 04:36:45+00', 'c', 1, 50, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:37:30+00', '2024-04-01 04:39:45+00', 'c', 5, 282, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:42:50+00', '2024-04-01 04:46:05+00', 'c', 9, 380, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:46:40+00', '2024-04-01 04:49:05+00', 'c', 5, 198, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:55:50+00', '2024-04-01 04:56:35+00', 'c', 1, 39, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:56:40+00', '2024-04-01 05:01:25+00', 'c', 13, 701, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:04:10+00', '2024-04-01 05:08:25+00', 'c', 10, 301, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:40:10+00', '2024-04-01 03:41:55+00', 'a', 5, 296, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:47:40+00', '2024-04-01 03:50:15+00', 'a', 6, 252, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:50:30+00', '2024-04-01 03:52:05+00', 'a', 3, 37, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:52:30+00', '2024-04-01 03:55:05+00', 'a', 5, 260, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:01:20+00', '2024-04-01 04:02:05+00', 'a', 1, 52, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:02:20+00', '2024-04-01 04:03:25+00', 'a', 2, 59, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:10:30+00', '2024-04-01 04:13:35+00', 'a', 8, 439, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:16:50+00', '2024-04-01 04:17:35+00', 'a', 1, 36, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:23:00+00', '2024-04-01 04:26:45+00', 'a', 8, 521, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:26:50+00', '2024-04-01 04:29:25+00', 'a', 5, 220, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:30:30+00', '2024-04-01 04:35:05+00', 'a', 13, 594, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:35:10+00', '2024-04-01 04:36:05+00', 'a', 2, 96, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:40:20+00', '2024-04-01 04:43:45+00', 'a', 9, 396, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:43:50+00', '2024-04-01 04:44:35+00', 'a', 1, 99, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:47:40+00', '2024-04-01 04:51:15+00', 'a', 8, 446, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:51:20+00', '2024-04-01 04:53:15+00', 'a', 4, 172, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:58:10+00', '2024-04-01 04:59:25+00', 'a', 2, 10, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:00:50+00', '2024-04-01 05:02:15+00', 'a', 3, 57, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:10:50+00', '2024-04-01 05:13:15+00', 'a', 4, 191, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:23:20+00', '2024-04-01 05:24:05+00', 'a', 1, 51, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:24:20+00', '2024-04-01 05:25:15+00', 'a', 2, 82, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:26:10+00', '2024-04-01 05:28:15+00', 'a', 6, 199, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:28:40+00', '2024-04-01 05:32:05+00', 'a', 7, 370, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:57:00+00', '2024-04-01 03:58:15+00', 'b', 2, 68, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:59:20+00', '2024-04-01 04:00:05+00', 'b', 1, 20, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:09:20+00', '2024-04-01 04:11:05+00', 'b', 4, 173, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:11:30+00', '2024-04-01 04:12:25+00', 'b', 2, 149, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:12:30+00', '2024-04-01 04:14:25+00', 'b', 4, 224, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:15:00+00', '2024-04-01 04:16:05+00', 'b', 2, 135, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:19:50+00', '2024-04-01 04:21:15+00', 'b', 3, 217, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:21:20+00', '2024-04-01 04:23:35+00', 'b', 7, 303, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:24:10+00', '2024-04-01 04:25:25+00', 'b', 3, 76, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:31:30+00', '2024-04-01 04:32:15+00', 'b', 1, 28, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:33:30+00', '2024-04-01 04:34:15+00', 'b', 1, 33, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:42:20+00', '2024-04-01 04:49:45+00', 'b', 19, 890, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:54:10+00', '2024-04-01 04:58:25+00', 'b', 11, 791, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:59:10+00', '2024-04-01 05:03:35+00', 'b', 12, 786, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:03:50+00', '2024-04-01 05:05:05+00', 'b', 3, 176, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:06:50+00', '2024-04-01 05:11:15+00', 'b', 11, 527, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:11:30+00', '2024-04-01 05:12:15+00', 'b', 1, 36, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:12:20+00', '2024-04-01 05:13:55+00', 'b', 3, 97, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:20:40+00', '2024-04-01 05:22:25+00', 'b', 3, 191, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:22:40+00', '2024-04-01 05:23:25+00', 'b', 1, 84, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:23:30+00', '2024-04-01 05:27:25+00', 'b', 9, 466, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:31:40+00', '2024-04-01 05:33:45+00', 'b', 6, 407, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:40:30+00', '2024-04-01 03:41:15+00', 'c', 1, 84, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:43:30+00', '2024-04-01 03:44:15+00', 'c', 1, 10, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:45:30+00', '2024-04-01 03:46:15+00', 'c', 1, 58, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:08:20+00', '2024-04-01 04:09:45+00', 'c', 3, 187, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:23:10+00', '2024-04-01 04:24:45+00', 'c', 4, 324, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:25:10+00', '2024-04-01 04:28:45+00', 'c', 8, 233, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:28:50+00', '2024-04-01 04:29:35+00', 'c', 1, 77, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:29:40+00', '2024-04-01 04:30:25+00', 'c', 1, 11, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:31:00+00', '2024-04-01 04:35:35+00', 'c', 10, 419, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:39:50+00', '2024-04-01 04:40:55+00', 'c', 2, 123, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:41:10+00', '2024-04-01 04:42:35+00', 'c', 3, 224, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:49:20+00', '2024-04-01 04:50:45+00', 'c', 4, 161, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:52:20+00', '2024-04-01 04:53:55+00', 'c', 4, 192, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:54:30+00', '2024-04-01 04:55:25+00', 'c', 2, 128, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:01:50+00', '2024-04-01 05:02:45+00', 'c', 2, 91, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:03:20+00', '2024-04-01 05:04:05+00', 'c', 1, 66, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:09:50+00', '2024-04-01 05:24:55+00', 'c', 41, 2176, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:25:00+00', '2024-04-01 05:25:45+00', 'c', 1, 21, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:25:50+00', '2024-04-01 05:26:35+00', 'c', 1, 23, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:27:00+00', '2024-04-01 05:33:05+00', 'c', 16, 873, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:42:10+00', '2024-04-01 03:45:55+00', 'a', 10, 404, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:46:00+00', '2024-04-01 03:46:55+00', 'a', 2, 106, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 03:55:10+00', '2024-04-01 04:00:45+00', 'a', 17, 720, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:03:40+00', '2024-04-01 04:04:25+00', 'a', 1, 96, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:05:10+00', '2024-04-01 04:10:25+00', 'a', 14, 725, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:14:20+00', '2024-04-01 04:16:25+00', 'a', 5, 285, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:17:40+00', '2024-04-01 04:18:35+00', 'a', 2, 72, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:18:50+00', '2024-04-01 04:22:35+00', 'a', 9, 376, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:36:10+00', '2024-04-01 04:40:15+00', 'a', 10, 524, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:44:50+00', '2024-04-01 04:45:35+00', 'a', 1, 14, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:46:10+00', '2024-04-01 04:46:55+00', 'a', 1, 9, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:53:20+00', '2024-04-01 04:54:45+00', 'a', 5, 222, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 04:54:50+00', '2024-04-01 04:57:45+00', 'a', 6, 386, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:02:20+00', '2024-04-01 05:04:25+00', 'a', 5, 311, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:04:30+00', '2024-04-01 05:07:25+00', 'a', 8, 442, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:08:00+00', '2024-04-01 05:10:45+00', 'a', 6, 376, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:13:50+00', '2024-04-01 05:16:15+00', 'a', 6, 429, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:16:30+00', '2024-04-01 05:19:25+00', 'a', 6, 322, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:19:30+00', '2024-04-01 05:23:05+00', 'a', 8, 531, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:35:10+00', '2024-04-01 05:37:45+00', 'b', 7, 528, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:37:50+00', '2024-04-01 05:42:55+00', 'b', 13, 752, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:43:40+00', '2024-04-01 05:44:45+00', 'b', 2, 100, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:44:50+00', '2024-04-01 05:45:35+00', 'b', 1, 52, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:33:10+00', '2024-04-01 05:35:45+00', 'a', 5, 158, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:43:30+00', '2024-04-01 05:44:15+00', 'a', 1, 34, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:37:40+00', '2024-04-01 05:39:15+00', 'c', 3, 202, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:42:30+00', '2024-04-01 05:45:05+00', 'c', 9, 331, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:46:40+00', '2024-04-01 05:47:25+00', 'b', 1, 18, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:48:10+00', '2024-04-01 05:49:55+00', 'b', 4, 289, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:50:00+00', '2024-04-01 05:50:55+00', 'b', 2, 26, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:35:50+00', '2024-04-01 05:38:45+00', 'a', 8, 288, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:38:50+00', '2024-04-01 05:43:05+00', 'a', 10, 582, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:44:30+00', '2024-04-01 05:46:45+00', 'a', 7, 382, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:46:50+00', '2024-04-01 05:51:55+00', 'a', 12, 595, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:33:30+00', '2024-04-01 05:36:15+00', 'c', 7, 342, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:40:10+00', '2024-04-01 05:40:55+00', 'c', 1, 35, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:45:10+00', '2024-04-01 05:46:05+00', 'c', 2, 132, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:46:10+00', '2024-04-01 05:48:45+00', 'c', 7, 431, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:49:00+00', '2024-04-01 05:50:25+00', 'c', 3, 65, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:50:30+00', '2024-04-01 05:51:25+00', 'c', 2, 148, true);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:51:20+00', '2024-04-01 05:52:25+00', 'b', 3, 83, false);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:52:10+00', '2024-04-01 05:53:05+00', 'a', 2, 167, false);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:51:50+00', '2024-04-01 05:53:55+00', 'c', 5, 284, false);
INSERT INTO public.single_sessions VALUES ('2024-04-01 05:52:30+00', '2024-04-01 05:53:45+00', 'b', 2, 84, false);
INSERT INTO public.streamhost_progress VALUES ('single', 'sessions', 'single_sessions', 1, 7, '3e376e3203fdba13');
INSERT INTO public.streamhost_progress VALUES ('single', 'monthly', 'single_monthly', 1, 7, '3e376e3203fdba13');
INSERT INTO public.streamhost_progress VALUES ('cluster', 'sessions.1', 'cluster_sessions', 1, 3, '01a979ab0b73cb8d');
INSERT INTO public.streamhost_progress VALUES ('cluster', 'sessions.0', 'cluster_sessions', 1, 4, '01a979ab0b73cb8d');
INSERT INTO public.streamhost_progress VALUES ('cluster', 'monthly.0', 'cluster_monthly', 1, 11, '01a979ab0b73cb8d');
ALTER TABLE ONLY public.cluster_monthly
    ADD CONSTRAINT cluster_monthly_name_odd_key UNIQUE (name, odd);
ALTER TABLE ONLY public.cluster_sessions
    ADD CONSTRAINT cluster_sessions_window_start_k_key UNIQUE (window_start, k);
ALTER TABLE ONLY public.single_monthly
    ADD CONSTRAINT single_monthly_name_odd_key UNIQUE (name, odd);
ALTER TABLE ONLY public.single_sessions
    ADD CONSTRAINT single_sessions_window_start_k_key UNIQUE (window_start, k);
ALTER TABLE ONLY public.streamhost_progress
    ADD CONSTRAINT streamhost_progress_pkey PRIMARY KEY (pipeline, sink, target);
