package bench;

import java.time.LocalDate;

/** How time is cut into panes, in milliseconds. A window starts with each pane. */
interface Shape {
    long MINUTE = 60_000;
    long DAY = 24 * 60 * MINUTE;

    long paneOf(long time);

    long endOf(long windowStart);

    record Fixed(long size, long slide) implements Shape {
        @Override
        public long paneOf(long time) {
            return time - Math.floorMod(time, slide);
        }

        @Override
        public long endOf(long windowStart) {
            return windowStart + size;
        }
    }

    record Months() implements Shape {
        @Override
        public long paneOf(long time) {
            return LocalDate.ofEpochDay(Math.floorDiv(time, DAY)).withDayOfMonth(1).toEpochDay() * DAY;
        }

        @Override
        public long endOf(long windowStart) {
            return LocalDate.ofEpochDay(windowStart / DAY).plusMonths(1).toEpochDay() * DAY;
        }
    }
}
