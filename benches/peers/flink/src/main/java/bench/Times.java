package bench;

import java.time.Instant;
import java.time.LocalDate;

/** Times in UTC, as milliseconds. */
final class Times {
    static final long MINUTE = 60_000;
    static final long DAY = 24 * 60 * MINUTE;

    private Times() {}

    /** Reads 2024-03-15T18:00:00, with or without milliseconds, by position: far faster than a DateTimeFormatter. */
    static long parse(String text) {
        long day = LocalDate.of(pair(text, 0) * 100 + pair(text, 2), pair(text, 5), pair(text, 8)).toEpochDay();
        int seconds = pair(text, 11) * 3600 + pair(text, 14) * 60 + pair(text, 17);
        int millis = text.length() >= 23 && text.charAt(19) == '.' ? pair(text, 20) * 10 + text.charAt(22) - '0' : 0;
        return day * DAY + seconds * 1000L + millis;
    }

    static String format(long time) {
        return Instant.ofEpochMilli(time).toString();
    }

    private static int pair(String text, int at) {
        return (text.charAt(at) - '0') * 10 + text.charAt(at + 1) - '0';
    }
}
